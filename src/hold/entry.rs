//! One key in one replica's table.

use super::Time;
use super::record::{End, KeyRecord, Rank, Stored, is_more};

#[derive(Clone)]
pub(crate) struct HeldKey {
    pub record: KeyRecord,
    /// When it was last used, here or by another replica.
    pub used: Time,
    /// Until when the store, a state file or another process has been told to keep it.
    pub promised: Time,
    /// Requests and streams that have the key now, in this process.
    pub users: u32,
    /// Those of the users that are streams to the record's upstream.
    pub streams: u32,
    /// This process has used the key, and has not merely heard of it.
    pub is_first_hand: bool,
    /// The key has ended, and the entry remains only until its users finish.
    pub has_ended: bool,
}

impl HeldKey {
    pub(crate) fn new(record: KeyRecord, used: Time) -> Self {
        Self {
            record,
            used,
            promised: 0,
            users: 0,
            streams: 0,
            is_first_hand: false,
            has_ended: false,
        }
    }

    pub(crate) fn expires(&self, now: Time, hold_for: Time) -> Time {
        let last_use = if self.users > 0 { now } else { self.used };
        (last_use + hold_for).max(self.promised)
    }

    pub(crate) fn is_held(&self, now: Time, hold_for: Time) -> bool {
        !self.has_ended && now < self.expires(now, hold_for)
    }

    pub(crate) fn raise_rank(&mut self, rank: Rank) {
        self.record.rank = self.record.rank.max(rank);
    }

    /// Takes in another record that names the same upstream.
    pub(crate) fn merge(&mut self, other: &KeyRecord) {
        let own_rank = self.record.rank.without_streams();
        if !is_more(self.record.moves, other.moves) {
            self.record = other.clone();
        }
        // Whether other replicas have streams is for the other record to say.
        self.record.rank = own_rank.max(other.rank);
        if self.streams > 0 {
            self.raise_rank(Rank::Streaming);
        }
    }
}

/// A change of a key that the store has yet to confirm.
pub(crate) struct Unconfirmed {
    /// What the store is thought to have. The write fails if it has another record.
    pub expected: Stored,
    /// Why requests wait for the answer, if they do.
    pub claim: Option<Claim>,
    /// What to write if the key is no longer held.
    pub removal: Option<Stored>,
    pub is_urgent: bool,
    pub is_in_flight: bool,
    pub may_be_stored: bool,
    /// The store refused the last write, so it cannot decide between replicas.
    pub was_refused: bool,
    /// The key was not held before, and the store has not answered since.
    pub is_new: bool,
    /// Another replica's write was announced meanwhile, so the answer may be out of date.
    pub must_ask_again: bool,
}

/// A new place for a key, to which no request has been sent yet.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Claim {
    Placement,
    Move,
    Learned,
}

/// All that a table has on one key.
pub(crate) struct Slot {
    pub entry: Option<HeldKey>,
    pub unconfirmed: Option<Unconfirmed>,
    pub(super) has_store: bool,
    pub(super) hold_for: Time,
    pub(super) now: Time,
}

impl Slot {
    /// The entry, unless it has expired or ended.
    pub(crate) fn held(&mut self) -> Option<&mut HeldKey> {
        self.entry.as_mut().filter(|entry| entry.is_held(self.now, self.hold_for))
    }

    pub(crate) fn is_claimed(&self) -> bool {
        self.unconfirmed.as_ref().is_some_and(|it| it.claim.is_some())
    }

    /// Gives the key this record. Its users remain, but their streams no longer count for it if
    /// they lead to another upstream.
    pub(crate) fn set_record(&mut self, record: KeyRecord) -> &mut HeldKey {
        let entry = self.entry.get_or_insert_with(|| HeldKey::new(record.clone(), 0));
        if entry.record.holder != record.holder {
            entry.streams = 0;
        }
        entry.record = record;
        entry.has_ended = false;
        entry
    }

    /// Has the key written to the store, if there is one. Call this before changing the record.
    pub(crate) fn write_later(&mut self) -> Option<&mut Unconfirmed> {
        if self.has_store && self.unconfirmed.is_none() {
            let known = self.held().map(|entry| Stored::Ranked(entry.record.clone()));
            self.unconfirmed = Some(Unconfirmed {
                may_be_stored: known.is_some(),
                is_new: known.is_none(),
                expected: known.unwrap_or(Stored::Absent),
                claim: None,
                removal: None,
                is_urgent: false,
                is_in_flight: false,
                was_refused: false,
                must_ask_again: false,
            });
        }
        self.unconfirmed.as_mut()
    }

    /// The same, ahead of renewals.
    pub(crate) fn write_now(&mut self, claim: Option<Claim>) {
        if let Some(unconfirmed) = self.write_later() {
            unconfirmed.is_urgent = true;
            unconfirmed.claim = claim.or(unconfirmed.claim);
        }
    }

    /// Has the store delete the mark of this end, if it still has that.
    pub(crate) fn remove_mark(&mut self, end: End) {
        if self.held().is_some() {
            return;
        }
        let is_written = self.unconfirmed.is_none();
        if let Some(unconfirmed) = self.write_later().filter(|_| is_written) {
            unconfirmed.expected = Stored::Ended(end);
            unconfirmed.may_be_stored = true;
        }
        self.remove(Some(Stored::Absent));
    }

    /// Drops the key here. With a `removal`, the store gets that in place of its record.
    pub(crate) fn remove(&mut self, removal: Option<Stored>) {
        if removal.is_some() {
            self.write_now(None);
        }
        self.unconfirmed.take_if(|it| !it.is_in_flight && (removal.is_none() || !it.may_be_stored));
        if let Some(unconfirmed) = &mut self.unconfirmed {
            unconfirmed.removal = removal;
            unconfirmed.claim = None;
        }
        self.entry.take_if(|entry| entry.users == 0);
        if let Some(entry) = &mut self.entry {
            entry.has_ended = true;
        }
    }
}
