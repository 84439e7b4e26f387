//! Load balancing: which upstream of a pool gets a request.

mod least_load;
mod pick;

pub(crate) use pick::{Destination, InFlight, Picker};
