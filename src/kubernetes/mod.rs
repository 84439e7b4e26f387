//! A client of the Kubernetes API that follows the pods of a Service through its EndpointSlices.

mod client;
mod objects;
mod pods;
mod slices;
#[cfg(test)]
mod tests;
mod watch;

pub use client::Client;
#[cfg(fuzzing)]
pub use objects::EventReader;
pub use pods::{Pod, Readiness, pods, port_problem};
pub use slices::Slices;
pub use watch::{Observer, Timing, follow, list};
