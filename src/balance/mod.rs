//! Load balancing: which upstream of a pool gets a request.

mod least_load;
mod pick;

pub use pick::{Destination, InFlight, Picker};
