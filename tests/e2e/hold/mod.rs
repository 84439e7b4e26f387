//! What happens to a key in use when the ring gives it to another upstream.

mod close;
mod follow;
mod held;
mod learn;
mod limits;
mod logout;
mod settings;
mod survival;
