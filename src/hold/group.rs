//! What the pools with one `hold_group` share. It outlasts reloads.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};

use super::holder::{Holders, lock};
use super::table::{Limits, SHARDS, Table};

pub(crate) struct HoldGroup {
    pub name: String,
    pub holders: Arc<Holders>,
    /// The configuration names every upstream of its pools, so none is yet to be discovered.
    pub is_static: AtomicBool,
    table: Mutex<Option<Arc<Table>>>,
    shards: usize,
}

impl HoldGroup {
    pub(crate) fn new(name: &str) -> Self {
        Self::with_shards(name, SHARDS)
    }

    pub(super) fn with_shards(name: &str, shards: usize) -> Self {
        Self {
            name: name.to_owned(),
            holders: Arc::default(),
            is_static: false.into(),
            table: Mutex::default(),
            shards,
        }
    }

    /// `None` if none of the group's pools holds keys.
    pub(crate) fn table(&self) -> Option<Arc<Table>> {
        lock(&self.table).clone()
    }

    /// Holds keys under these limits from now on. `None` drops all held keys.
    pub(crate) fn set_limits(&self, limits: Option<Limits>) {
        let mut table = lock(&self.table);
        let Some(limits) = limits else { return *table = None };
        let new = || Arc::new(Table::new(&self.name, self.holders.clone(), self.shards));
        table.get_or_insert_with(new).set_limits(limits);
    }
}
