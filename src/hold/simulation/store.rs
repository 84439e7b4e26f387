//! A model of Redis running the swap script, and of what travels to it and back.

use std::collections::BTreeMap;

use crate::hold::replication::{Outcome, Write};
use crate::hold::report::Report;
use crate::hold::{Digest, Time};

pub enum Command {
    Report(Report),
    Swap { write: Write, expected: String, wanted: String },
    Load,
    Check(Vec<Digest>),
}

pub enum Delivery {
    Report(Report),
    Reply { write: Write, stored: Copy, outcome: Outcome },
    Copy(Digest, Copy),
    Checked(Vec<(Digest, Option<String>)>),
}

#[derive(Clone, Default)]
pub struct Copy {
    pub text: String,
    pub expires: Time,
}

#[derive(Default)]
pub struct Store {
    pub entries: BTreeMap<Digest, Copy>,
    pub is_full: bool,
}

impl Store {
    pub fn get(&self, digest: Digest, now: Time) -> Copy {
        self.entries.get(&digest).filter(|it| it.expires > now).cloned().unwrap_or_default()
    }

    pub fn upstream_of(&self, digest: Digest, now: Time) -> Option<String> {
        Some(self.get(digest, now).text.split_once("1:")?.1.to_owned())
    }

    /// Returns the reply, and what the other replicas are told.
    pub fn swap(
        &mut self,
        write: Write,
        expected: &str,
        wanted: String,
        now: Time,
    ) -> (Delivery, Option<Copy>) {
        let found = self.get(write.digest, now);
        let replaces = found.text != wanted && (found.text.is_empty() || found.text == expected);
        let is_entry = wanted.contains("1:");
        let renews = found.text == wanted && is_entry && found.expires < now + write.lifetime;
        if !replaces && !renews {
            return (Delivery::Reply { write, stored: found, outcome: Outcome::Kept }, None);
        }
        let expires = (now + write.lifetime).max(if is_entry { found.expires } else { 0 });
        let new = Copy { text: wanted, expires };
        if self.is_full && !new.text.is_empty() {
            return (
                Delivery::Reply { write, stored: found, outcome: Outcome::Refused },
                Some(new),
            );
        }
        match new.text.is_empty() {
            true => self.entries.remove(&write.digest),
            false => self.entries.insert(write.digest, new.clone()),
        };
        let outcome = if replaces { Outcome::Replaced } else { Outcome::Kept };
        (Delivery::Reply { write, stored: new.clone(), outcome }, Some(new))
    }
}
