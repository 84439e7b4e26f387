//! A stub resolver: it turns a name into addresses, or into SRV targets.

mod answer;
mod hosts;
mod nameserver;
mod records;
mod resolv_conf;
mod resolver;
mod search;
mod system_file;
mod transport;

pub(crate) use answer::{Addresses, Answer, Query};
pub(crate) use resolver::Resolver;
