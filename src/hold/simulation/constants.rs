//! The sizes and times that all parts of the simulation share.

use crate::hold::{SECOND, Time};

pub(crate) const NAMES: [&str; 4] = ["a", "b", "c", "d"];
pub(crate) const MOVE_AFTER: Time = 4 * SECOND;
pub(crate) const MAX_KEYS: usize = 16;
pub(crate) const START: Time = 1_000_000 * SECOND;
pub(crate) const FAULTS_END: Time = START + 11 * SECOND;
