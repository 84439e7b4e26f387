//! A client of the Kubernetes API that follows the pods of a Service through its EndpointSlices.

mod client;
mod objects;
mod pods;
mod slices;
#[cfg(test)]
mod tests;
mod watch;

pub(crate) use client::Client;
#[cfg(fuzzing)]
pub(crate) use objects::EventReader;
pub(crate) use pods::{Pod, Readiness, pods, port_problem};
pub(crate) use slices::Slices;
pub(crate) use watch::{Observer, Timing, follow, list};
