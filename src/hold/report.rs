//! What replicas tell each other. Releases run side by side, so fields may only be added.

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Report {
    /// Random, and new for each process.
    pub replica: u64,
    /// On the sender's clock, so it means nothing to the others.
    pub sent_at: u64,
    pub groups: Vec<GroupReport>,
    pub drains: Vec<Drain>,
    /// The process is about to exit, so the others need not wait to find that out.
    pub is_last: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct GroupReport {
    pub name: String,
    /// In name order.
    pub upstreams: Vec<UpstreamReport>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct UpstreamReport {
    pub name: String,
    /// The replica has it in a pool.
    pub listed: bool,
    pub reached: bool,
    /// It has just begun to refuse the replica's connections, so the others should try it too.
    pub suspect: bool,
    pub gone: bool,
    pub draining: bool,
    pub keys: u64,
    pub streams: u64,
    pub requests: u64,
}

/// The last `drain` or `undrain` command for an upstream. Times are in milliseconds since 1970.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Drain {
    pub group: String,
    pub upstream: String,
    /// The later of two commands wins.
    pub changed_at: u64,
    pub is_draining: bool,
    /// When its last key is to have been moved.
    pub move_by: Option<u64>,
}

impl Report {
    pub(crate) fn group(&self, name: &str) -> Option<&GroupReport> {
        self.groups.iter().find(|group| group.name == name)
    }
}

impl GroupReport {
    pub(crate) fn upstream(&self, name: &str) -> Option<&UpstreamReport> {
        let found = self.upstreams.binary_search_by(|upstream| upstream.name.as_str().cmp(name));
        found.ok().map(|index| &self.upstreams[index])
    }
}
