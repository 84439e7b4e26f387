//! An upstream's health, as an old process hands it to a new one.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::members::Members;
use crate::upstream::{Health, SavedHealth, Upstream};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct InheritedHealth {
    pool: String,
    upstream: String,
    /// A name that has another address by now is another server.
    address: String,
    health: SavedHealth,
}

impl InheritedHealth {
    pub(crate) fn of(members: &Members) -> impl Iterator<Item = Self> {
        members.iter().map(|member| Self {
            pool: members.config.name.clone(),
            upstream: member.upstream.name.clone(),
            address: member.upstream.endpoint.address.to_string(),
            health: member.upstream.health.get().save(Instant::now()),
        })
    }
}

/// By the names of the pool and of the upstream.
#[derive(Default)]
pub(crate) struct HealthByUpstream(HashMap<(String, String), InheritedHealth>);

impl FromIterator<InheritedHealth> for HealthByUpstream {
    fn from_iter<T: IntoIterator<Item = InheritedHealth>>(all: T) -> Self {
        Self(all.into_iter().map(|it| ((it.pool.clone(), it.upstream.clone()), it)).collect())
    }
}

impl HealthByUpstream {
    pub(crate) fn of(&self, pool: &str, upstream: &Upstream) -> Option<Health> {
        let found = self.0.get(&(pool.to_owned(), upstream.name.clone()))?;
        let is_same_server = found.address == upstream.endpoint.address.to_string();
        is_same_server.then(|| found.health.restore(Instant::now()))
    }

    pub(crate) fn has(&self, pool: &str, upstream: &str) -> bool {
        self.0.contains_key(&(pool.to_owned(), upstream.to_owned()))
    }

    pub(crate) fn has_any_up(&self, pool: &str) -> bool {
        self.0.values().any(|it| it.pool == pool && it.health.restore(Instant::now()).is_up())
    }
}
