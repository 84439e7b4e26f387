//! A client's session, and what the checks remember of it.

use crate::hold::Digest;

#[derive(Clone, Copy)]
pub(crate) struct Session {
    pub digest: Digest,
    /// Clients choose a room's key. Upstreams hand out the others.
    pub is_room: bool,
    /// The upstream that has its state. A room has none until somebody joins it.
    pub home: Option<usize>,
    /// Its home has been gone, so it may be anywhere.
    pub may_move: bool,
    /// A replica that could not know better has opened the room at a second upstream.
    pub is_split: bool,
    /// Of the record under which the room's last member joined.
    pub origin: Option<u32>,
    /// A bit for each replica that has served it at its home, and not by a guess.
    pub known_to: u8,
    pub has_reached_client: bool,
    pub has_ended: bool,
}

impl Session {
    pub(crate) fn room(digest: Digest) -> Self {
        Self {
            digest,
            is_room: true,
            home: None,
            may_move: false,
            is_split: false,
            origin: None,
            known_to: 0,
            has_reached_client: true,
            has_ended: false,
        }
    }

    pub(crate) fn learned(digest: Digest, home: usize, node: usize) -> Self {
        let session = Self { is_room: false, has_reached_client: false, ..Self::room(digest) };
        Self { home: Some(home), known_to: 1 << node, ..session }
    }
}
