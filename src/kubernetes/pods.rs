//! Turns a Service's slices into one entry for each pod. The result depends on the slices alone
//! and not on the order of their events, so that replicas agree.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use super::slices::{Slice, Slices};
use crate::config::ServicePort;

const PORTS_SHOWN: usize = 10;

#[derive(Debug, PartialEq)]
pub(crate) struct Pod {
    pub name: String,
    /// There is at least one, and IPv4 comes first.
    pub addresses: Vec<SocketAddr>,
    pub readiness: Readiness,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Readiness {
    Ready,
    /// It is being deleted, and still serves.
    Terminating,
    NotReady,
}

/// What all slices together say of one pod.
#[derive(Default)]
struct Merged {
    addresses: BTreeSet<SocketAddr>,
    is_serving: bool,
    is_terminating: bool,
}

/// The pods that have `port`, in name order.
///
/// A pod is in two slices if it has two address families, or while it moves between slices, and
/// one of them may be behind. It serves if either says so. It is terminating if either says so,
/// since a deletion cannot be undone.
pub(crate) fn pods(slices: &Slices, port: &ServicePort) -> Vec<Pod> {
    let mut by_name = BTreeMap::<String, BTreeMap<Option<&str>, Merged>>::new();
    for slice in slices.iter() {
        let Some(number) = port_number(slice, port) else { continue };
        for endpoint in &slice.endpoints {
            let address = SocketAddr::new(endpoint.ip, number);
            let name = endpoint.name.clone().unwrap_or_else(|| address.to_string());
            let pod = by_name.entry(name).or_default().entry(endpoint.uid.as_deref()).or_default();
            pod.addresses.insert(address);
            pod.is_serving |= endpoint.is_serving;
            pod.is_terminating |= endpoint.is_terminating;
        }
    }
    let pods = by_name.into_iter().filter_map(|(name, by_uid)| {
        // Of two pods with one name, one that is terminating is the earlier.
        let pod = by_uid.into_values().max_by_key(|pod| (!pod.is_terminating, pod.is_serving))?;
        let readiness = match pod {
            Merged { is_serving: false, .. } => Readiness::NotReady,
            Merged { is_terminating: true, .. } => Readiness::Terminating,
            _ => Readiness::Ready,
        };
        Some(Pod { name, addresses: pod.addresses.into_iter().collect(), readiness })
    });
    pods.collect()
}

/// Says why, if the Service has pods and none of them has `port`.
pub(crate) fn port_problem(slices: &Slices, port: &ServicePort) -> Option<String> {
    let in_use = || slices.iter().filter(|slice| !slice.endpoints.is_empty());
    if in_use().next().is_none() || in_use().any(|slice| port_number(slice, port).is_some()) {
        return None;
    }
    let ports = in_use().flat_map(|slice| &slice.ports).map(|port| match port.name.as_str() {
        "" => port.number.to_string(),
        name => format!("{name} ({})", port.number),
    });
    let ports: Vec<String> = BTreeSet::from_iter(ports).into_iter().take(PORTS_SHOWN).collect();
    if ports.is_empty() {
        return Some("it lists no TCP port; give it one, or write SERVICE:NUMBER".to_owned());
    }
    let cause = match port {
        ServicePort::Unspecified => "it has several ports".to_owned(),
        ServicePort::Name(name) => format!("it has no port named {name:?}"),
        ServicePort::Number(number) => format!("no pod has the `targetPort` {number}"),
    };
    Some(format!("{cause}; write SERVICE:PORT with one of: {}", ports.join(", ")))
}

/// A named port can have another number in each slice, as when a new version of the pods moves it.
fn port_number(slice: &Slice, wanted: &ServicePort) -> Option<u16> {
    let named = |name| slice.ports.iter().find(|port| port.name == name).map(|port| port.number);
    match wanted {
        ServicePort::Name(name) => named(name.as_str()),
        ServicePort::Number(number) => {
            let is_listed = slice.ports.iter().any(|port| port.number == *number);
            (is_listed || slice.has_any_port).then_some(*number)
        }
        ServicePort::Unspecified => match slice.ports.as_slice() {
            [only] => Some(only.number),
            _ => named("http"),
        },
    }
}
