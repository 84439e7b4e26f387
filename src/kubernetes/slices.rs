//! The EndpointSlices of one Service, as a list gave them and a watch has changed them since.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::objects::{self, Conditions, EndpointSlice, Event, List, Status, printable};

/// The most slices, ports and endpoints that are kept for a Service, all counted together.
const MAX_ITEMS: usize = 100_000;
/// Kubernetes allows no longer name.
const MAX_NAME_BYTES: usize = 253;

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Slices {
    by_name: BTreeMap<String, Slice>,
    items: usize,
}

#[derive(Debug, Clone, PartialEq)]
pub(super) struct Slice {
    /// The TCP ports that have a number.
    pub ports: Vec<Port>,
    /// The Service has no ports, or one that stands for all.
    pub has_any_port: bool,
    pub endpoints: Vec<Endpoint>,
}

#[derive(Debug, Clone, PartialEq)]
pub(super) struct Port {
    pub name: String,
    pub number: u16,
}

#[derive(Debug, Clone, PartialEq)]
pub(super) struct Endpoint {
    /// An endpoint that was written by hand may have none.
    pub name: Option<String>,
    /// Tells a StatefulSet's pod from the earlier one of the same name.
    pub uid: Option<String>,
    pub ip: IpAddr,
    pub is_serving: bool,
    pub is_terminating: bool,
}

/// What an event has done.
pub(crate) struct Applied {
    pub has_changed: bool,
    /// Where the next watch is to start.
    pub version: String,
}

pub(crate) enum EventError {
    /// The API has ended the watch with this.
    Status(Status),
    Invalid(String),
}

impl Slices {
    /// Also returns the resource version that a watch is to start from.
    pub(crate) fn from_list(json: &[u8]) -> Result<(Self, String), String> {
        let list: List = serde_json::from_slice(json).map_err(|error| {
            format!("its list cannot be read: {}", printable(&error.to_string()))
        })?;
        // An empty list removes every upstream, so other JSON must not pass for one.
        let is_other_kind = list.kind.is_some_and(|kind| kind != "EndpointSliceList");
        if is_other_kind || list.metadata.resource_version.is_empty() {
            return Err("its answer is not a list of EndpointSlices".to_owned());
        }
        let mut slices = Self::default();
        for slice in list.items {
            slices.insert(slice)?;
        }
        Ok((slices, list.metadata.resource_version))
    }

    /// The time that this takes depends on the event's slice alone.
    pub(crate) fn apply(&mut self, event: Event) -> Result<Applied, EventError> {
        let version = match &event {
            Event::Error(_) => String::new(),
            Event::Added(slice)
            | Event::Modified(slice)
            | Event::Deleted(slice)
            | Event::Bookmark(slice) => slice.metadata.resource_version.clone(),
        };
        let has_changed = match event {
            Event::Added(slice) | Event::Modified(slice) => {
                self.insert(slice).map_err(EventError::Invalid)?
            }
            Event::Deleted(slice) => {
                let removed = self.by_name.remove(&slice.metadata.name);
                self.items -= removed.as_ref().map_or(0, Slice::items);
                removed.is_some()
            }
            Event::Bookmark(_) => false,
            Event::Error(status) => return Err(EventError::Status(status)),
        };
        Ok(Applied { has_changed, version })
    }

    /// Kubernetes keeps an empty slice for a Service without pods, so this means that there is no
    /// such Service.
    pub(crate) fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Slice> {
        self.by_name.values()
    }

    /// Returns whether anything has changed.
    fn insert(&mut self, object: EndpointSlice) -> Result<bool, String> {
        let name = object.metadata.name;
        if !is_name(&name) {
            return Err("an EndpointSlice has no valid name".to_owned());
        }
        let slice = Slice {
            has_any_port: object.ports.iter().all(|port| port.port.is_none()),
            ports: object.ports.into_iter().filter_map(Port::new).collect(),
            endpoints: object.endpoints.into_iter().filter_map(Endpoint::new).collect(),
        };
        let old = self.by_name.get(&name);
        if old == Some(&slice) {
            return Ok(false);
        }
        let items = self.items - old.map_or(0, Slice::items) + slice.items();
        if items > MAX_ITEMS {
            return Err("the Service has more than 100,000 endpoints".to_owned());
        }
        self.items = items;
        self.by_name.insert(name, slice);
        Ok(true)
    }
}

impl Slice {
    fn items(&self) -> usize {
        1 + self.ports.len() + self.endpoints.len()
    }
}

impl Port {
    fn new(port: objects::Port) -> Option<Self> {
        let number = u16::try_from(port.port?).ok().filter(|&number| number != 0)?;
        let is_tcp = port.protocol.is_none_or(|protocol| protocol == "TCP");
        let is_valid = port.name.is_empty() || is_name(&port.name);
        (is_tcp && is_valid).then_some(Self { name: port.name, number })
    }
}

impl Endpoint {
    /// Kubernetes gives no meaning to any address but the first. One that is a host name, from a
    /// slice of the deprecated type FQDN, is left out.
    fn new(endpoint: objects::Endpoint) -> Option<Self> {
        let Conditions { ready, serving, terminating } = endpoint.conditions;
        let is_terminating = terminating.unwrap_or(false);
        // `ready` is false for every terminating pod, and true for every pod of a Service with
        // `publishNotReadyAddresses`. An unset condition counts as met.
        let is_serving = match is_terminating {
            true => serving.or(ready) != Some(false),
            false => serving != Some(false) && ready != Some(false),
        };
        let names = [endpoint.target_ref.name, endpoint.hostname];
        Some(Self {
            name: names.into_iter().flatten().find(|name| is_name(name)),
            uid: endpoint.target_ref.uid.filter(|uid| is_name(uid)),
            ip: endpoint.addresses.first()?.parse().ok()?,
            is_serving,
            is_terminating,
        })
    }
}

fn is_name(text: &str) -> bool {
    (1..=MAX_NAME_BYTES).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic())
}
