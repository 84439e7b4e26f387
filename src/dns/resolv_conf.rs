//! Which nameservers to ask and which names to try, from resolv.conf(5) and `[server]`.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV6};
use std::time::Duration;
use std::{env, fs};

use hickory_proto::rr::Name;
use resolv_conf::ScopedIp;
use xxhash_rust::xxh3::xxh3_64;

use crate::config::Dns;

const PORT: u16 = 53;
const MAX_SYSTEM_SERVERS: usize = 3;
/// The C library waits for five seconds, which a start would pay for each search domain while the
/// first server is down.
const DEFAULTS: &str = "options timeout:2";

pub(crate) struct ResolvConf {
    servers: Vec<SocketAddr>,
    domains: Vec<Name>,
    ndots: usize,
    rotate: bool,
    no_tld_query: bool,
    /// How long to wait for one reply from one server.
    pub timeout: Duration,
    /// How many times each server is tried.
    pub attempts: u32,
    pub tcp_only: bool,
    pub edns: bool,
    pub no_aaaa: bool,
}

impl ResolvConf {
    /// Reads `resolv_conf` together with `LOCALDOMAIN` and `RES_OPTIONS`.
    pub(crate) fn of_process(resolv_conf: &str, overrides: &Dns) -> Self {
        let line = |keyword, variable| {
            env::var(variable).map(|words| format!("\n{keyword} {words}")).unwrap_or_default()
        };
        let (search, options) = (line("search", "LOCALDOMAIN"), line("options", "RES_OPTIONS"));
        Self::new(&format!("{resolv_conf}{search}{options}"), overrides)
    }

    /// Skips the lines that it cannot read, as the C library does.
    fn new(resolv_conf: &str, overrides: &Dns) -> Self {
        let text = format!("{DEFAULTS}\n{resolv_conf}");
        let (system, _) = resolv_conf::Config::parse_with_errors(text.as_bytes());
        let servers = match (&overrides.nameservers[..], &system.nameservers[..]) {
            ([], []) => vec![(Ipv4Addr::LOCALHOST, PORT).into()],
            ([], listed) => listed.iter().take(MAX_SYSTEM_SERVERS).map(address_of).collect(),
            (overrides, _) => overrides.to_vec(),
        };
        let domains =
            overrides.search_domains.clone().unwrap_or_else(|| match system.get_search() {
                Some(_) => system.get_last_search_or_domain().cloned().collect(),
                None => system.get_system_domain().into_iter().collect(),
            });
        Self {
            servers,
            domains: domains.iter().filter_map(|domain| Name::from_ascii(domain).ok()).collect(),
            ndots: system.ndots.min(15) as usize,
            rotate: system.rotate,
            no_tld_query: system.no_tld_query,
            timeout: Duration::from_secs(system.timeout.clamp(1, 30).into()),
            attempts: system.attempts.clamp(1, 5),
            tcp_only: system.use_vc,
            edns: system.edns0,
            no_aaaa: system.no_aaaa,
        }
    }

    /// The servers, in the order to ask them. Under `rotate` each name still keeps to one server,
    /// because caches of different ages would make its upstreams come and go.
    pub(crate) fn servers_for(&self, name: &Name) -> Vec<SocketAddr> {
        let mut servers = self.servers.clone();
        if self.rotate {
            let first = xxh3_64(name.to_ascii().as_bytes()) % servers.len() as u64;
            servers.rotate_left(first as usize);
        }
        servers
    }

    /// The name under each search domain and alone, in the order to try them.
    pub(crate) fn full_names(&self, mut name: Name) -> Vec<Name> {
        let domains = self.domains.iter().filter(|_| !name.is_fqdn());
        let mut names: Vec<Name> =
            domains.filter_map(|domain| name.clone().append_domain(domain).ok()).collect();
        let dots = usize::from(name.num_labels()).saturating_sub(1);
        name.set_fqdn(true);
        if dots >= self.ndots {
            names.retain(|other| *other != name);
            names.insert(0, name);
        } else if names.is_empty() || !(names.contains(&name) || (self.no_tld_query && dots == 0)) {
            names.push(name);
        }
        names
    }
}

fn address_of(server: &ScopedIp) -> SocketAddr {
    match server {
        ScopedIp::V4(ip) => (*ip, PORT).into(),
        ScopedIp::V6(ip, scope) => {
            let scope = scope.as_deref().and_then(interface_index).unwrap_or(0);
            SocketAddrV6::new(*ip, PORT, 0, scope).into()
        }
    }
}

fn interface_index(scope: &str) -> Option<u32> {
    let by_name = || fs::read_to_string(format!("/sys/class/net/{scope}/ifindex")).ok();
    scope.parse().ok().or_else(|| by_name()?.trim().parse().ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> ResolvConf {
        ResolvConf::new(text, &Dns::default())
    }

    #[test]
    fn the_servers_are_the_first_three_or_the_local_one() {
        let servers = |text| format!("{:?}", read(text).servers);
        assert_eq!(servers(""), "[127.0.0.1:53]");
        assert_eq!(servers("nameserver nonsense\nnameserver ::1%7"), "[[::1%7]:53]");
        let four = [1, 2, 3, 4].map(|n| format!("nameserver 127.0.0.{n}\n")).concat();
        assert_eq!(servers(&four), "[127.0.0.1:53, 127.0.0.2:53, 127.0.0.3:53]");
    }

    #[test]
    fn names_are_tried_in_the_order_of_resolv_conf() {
        for (text, name, expected) in [
            ("search a b", "app", "app.a. app.b. app."),
            ("search a b", "app.x", "app.x. app.x.a. app.x.b."),
            ("search a b", "app.", "app."),
            ("search a\noptions ndots:5", "app.x", "app.x.a. app.x."),
            ("search a\noptions ndots:0", "app", "app. app.a."),
            ("search a\noptions unknown no-tld-query", "app", "app.a."),
            ("search a\ndomain b", "app", "app.b. app."),
            ("domain b\nsearch c\nsearch a", "app", "app.a. app."),
            ("search . a", "app", "app. app.a."),
            ("search bad..name a", "app", "app.a. app."),
        ] {
            let names = read(text).full_names(Name::from_ascii(name).unwrap());
            let names: Vec<_> = names.iter().map(Name::to_ascii).collect();
            assert_eq!(names.join(" "), expected, "{text}");
        }
    }

    #[test]
    fn timeout_and_attempts_come_from_the_file_within_limits() {
        for (options, expected) in [
            ("", (2, 2)),
            ("timeout:5 attempts:3", (5, 3)),
            ("timeout:0 attempts:0", (1, 1)),
            ("timeout:99 attempts:99", (30, 5)),
        ] {
            let settings = read(&format!("options {options}"));
            assert_eq!((settings.timeout.as_secs(), settings.attempts), expected);
        }
    }

    #[test]
    fn rotate_spreads_names_and_keeps_each_with_one_server() {
        let settings = read("nameserver 127.0.0.1\nnameserver 127.0.0.2\noptions rotate");
        let first = |n| settings.servers_for(&Name::from_ascii(format!("app{n}.")).unwrap())[0];
        assert!((0..20).all(|n| first(n) == first(n)));
        assert!((0..20).any(|n| first(n) != first(0)));
    }
}
