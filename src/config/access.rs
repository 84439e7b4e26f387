//! `allow` and `deny`, of a listener or a route.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::value::{Section, Value};

#[derive(Debug, Clone)]
pub(crate) struct Access {
    /// `None` allows every client.
    pub allow: Option<Arc<[IpNet]>>,
    pub deny: Arc<[IpNet]>,
}

impl Access {
    pub(super) fn read(table: &Section) -> Self {
        Self {
            allow: table.optional("allow", Value::networks).map(Arc::from),
            deny: table.or("deny", Vec::new(), Value::networks).into(),
        }
    }

    pub(crate) fn is_open(&self) -> bool {
        self.allow.is_none() && self.deny.is_empty()
    }

    pub(crate) fn permits(&self, client: IpAddr) -> bool {
        let has_client = |all: &[IpNet]| all.iter().any(|network| network.contains(&client));
        self.allow.as_deref().is_none_or(has_client) && !has_client(&self.deny)
    }
}
