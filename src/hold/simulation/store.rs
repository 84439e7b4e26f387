//! A model of Redis and its compare-and-swap script, with the commands and replies that replicas
//! exchange with it.

use std::collections::BTreeMap;

use crate::hold::replication::{SwapOutcome, Write};
use crate::hold::report::Report;
use crate::hold::{Digest, Time};

pub(crate) enum ToStore {
    Report(Report),
    Swap { write: Write, expected: String, wanted: String },
    Load,
    Check(Vec<Digest>),
}

pub(crate) enum FromStore {
    Report(Report),
    Reply { write: Write, stored: StoredCopy, outcome: SwapOutcome },
    Copy(Digest, StoredCopy),
    Checked(Vec<(Digest, Option<String>)>),
}

#[derive(Clone, Default)]
pub(crate) struct StoredCopy {
    pub text: String,
    pub expires: Time,
}

#[derive(Default)]
pub(crate) struct ModelStore {
    pub entries: BTreeMap<Digest, StoredCopy>,
    pub is_full: bool,
}

impl ModelStore {
    pub(crate) fn get(&self, digest: Digest, now: Time) -> StoredCopy {
        self.entries.get(&digest).filter(|it| it.expires > now).cloned().unwrap_or_default()
    }

    pub(crate) fn upstream_of(&self, digest: Digest, now: Time) -> Option<String> {
        Some(self.get(digest, now).text.split_once("1:")?.1.to_owned())
    }

    /// Returns the reply, and what the other replicas are told.
    pub(crate) fn swap(
        &mut self,
        write: Write,
        expected: &str,
        wanted: String,
        now: Time,
    ) -> (FromStore, Option<StoredCopy>) {
        let found = self.get(write.digest, now);
        let replaces = found.text != wanted && (found.text.is_empty() || found.text == expected);
        let is_entry = wanted.contains("1:");
        let renews = found.text == wanted && is_entry && found.expires < now + write.lifetime;
        if !replaces && !renews {
            return (FromStore::Reply { write, stored: found, outcome: SwapOutcome::Kept }, None);
        }
        let expires = (now + write.lifetime).max(if is_entry { found.expires } else { 0 });
        let new = StoredCopy { text: wanted, expires };
        if self.is_full && !new.text.is_empty() {
            return (
                FromStore::Reply { write, stored: found, outcome: SwapOutcome::Refused },
                Some(new),
            );
        }
        match new.text.is_empty() {
            true => self.entries.remove(&write.digest),
            false => self.entries.insert(write.digest, new.clone()),
        };
        let outcome = if replaces { SwapOutcome::Replaced } else { SwapOutcome::Kept };
        (FromStore::Reply { write, stored: new.clone(), outcome }, Some(new))
    }
}
