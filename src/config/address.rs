//! Addresses to listen on and to connect to.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use ipnet::{IpNet, Ipv4Net};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Address {
    Ip(SocketAddr),
    Host(HostPort),
    Unix(PathBuf),
}

impl Address {
    /// The `Host` to send to this upstream when the client has sent none.
    pub(crate) fn authority(&self) -> http::HeaderValue {
        let text = (!matches!(self, Self::Unix(_))).then(|| self.to_string());
        text.and_then(|it| it.parse().ok()).unwrap_or(http::HeaderValue::from_static("localhost"))
    }
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct HostPort {
    /// The name is in lower case.
    pub host: String,
    pub port: u16,
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(address) => address.fmt(f),
            Self::Host(HostPort { host, port }) => write!(f, "{host}:{port}"),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

pub(crate) struct Written {
    pub address: Address,
    /// The address as it was written, without a URL's scheme and slash. It is an upstream's default
    /// name.
    pub text: String,
}

pub(crate) fn upstream(text: &str, tls: bool, directory: &Path) -> Result<Written, String> {
    if let Some(path) = strip_prefix_any_case(text, "unix:").map(str::trim) {
        let full = directory.join(path);
        if path.is_empty() || std::os::unix::net::SocketAddr::from_pathname(&full).is_err() {
            return Err(format!("{text:?} needs a socket path of 1 to 107 bytes"));
        }
        return Ok(Written { address: Address::Unix(full), text: format!("unix:{path}") });
    }
    let written = without_url_parts(text, tls, "the pool's `tls`")?;
    let no_port = || format!("{text:?} has port 0; use the port that the upstream listens on");
    match host_and_port(&written)? {
        Address::Ip(address) if address.port() == 0 => Err(no_port()),
        Address::Host(name) if name.port == 0 => Err(no_port()),
        address => Ok(Written { address, text: written }),
    }
}

pub(crate) fn listening(text: &str, tls: bool) -> Result<SocketAddr, String> {
    if let Ok(port) = text.trim_start_matches(['*', ':']).parse::<u16>() {
        return Err(format!(
            "{text:?} has no IP address; write \"127.0.0.1:{port}\" for this machine alone \
             or \"0.0.0.0:{port}\" for every interface"
        ));
    }
    match host_and_port(&without_url_parts(text, tls, "a listener's `certificates`")?)? {
        Address::Ip(address) => Ok(address),
        Address::Host(HostPort { host, port }) if host == "localhost" => {
            Ok((Ipv4Addr::LOCALHOST, port).into())
        }
        _ => Err(format!("{text:?} is a name; use an IP address, such as \"0.0.0.0:8080\"")),
    }
}

/// Whether listening on both addresses would conflict. `[::]` also accepts IPv4 connections.
pub(crate) fn overlap(a: SocketAddr, b: SocketAddr) -> bool {
    let covers =
        |wide: IpAddr, other: IpAddr| wide.is_unspecified() && (wide.is_ipv6() || other.is_ipv4());
    let [ip_a, ip_b] = [a, b].map(|address| address.ip().to_canonical());
    a.port() == b.port() && (ip_a == ip_b || covers(ip_a, ip_b) || covers(ip_b, ip_a))
}

pub(crate) fn nameserver(text: &str) -> Result<SocketAddr, String> {
    let with_default_port = |_| text.parse::<IpAddr>().map(|ip| (ip, 53).into());
    text.parse()
        .or_else(with_default_port)
        .map_err(|_| format!("{text:?} is not an IP address; write it like \"127.0.0.1:53\""))
}

/// Validates a DNS name, and returns it in lower case.
pub(crate) fn dns_name(text: &str) -> Result<String, String> {
    let valid_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    let name = text.strip_suffix('.').unwrap_or(text);
    if name.len() > 253 || !name.split('.').all(valid_label) {
        return Err(format!(
            "{text:?} is not a host name; use ASCII letters, digits, hyphens and dots"
        ));
    }
    Ok(text.to_ascii_lowercase())
}

fn host_and_port(text: &str) -> Result<Address, String> {
    if let Ok(address) = text.parse() {
        return Ok(Address::Ip(address));
    }
    let Some((host, port)) = text.rsplit_once(':').filter(|_| !text.ends_with(']')) else {
        return Err(format!("{text:?} has no port; write it like \"{text}:80\""));
    };
    if host.contains(':') {
        return Err(format!("{text:?} is not an address; write IPv6 like \"[::1]:8080\""));
    }
    let digits = Some(port).filter(|port| port.bytes().all(|byte| byte.is_ascii_digit()));
    let Some(port) = digits.and_then(|port| port.parse().ok()) else {
        return Err(format!("{port:?} is not a port; use a number up to 65535"));
    };
    if host.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
        return Err(format!("{host:?} is not an IP address; write it like \"127.0.0.1\""));
    }
    Ok(Address::Host(HostPort { host: dns_name(host)?, port }))
}

/// Turns `http://host:port/` into `host:port`. `tls_setting` names what turns TLS on.
fn without_url_parts(text: &str, tls: bool, tls_setting: &str) -> Result<String, String> {
    let (scheme, rest) = text.split_once("://").unwrap_or(("", text));
    let default_port = match (scheme.to_ascii_lowercase().as_str(), tls) {
        ("", _) => "",
        ("http", false) => ":80",
        ("https", true) => ":443",
        ("http", true) => {
            return Err(format!("{text:?} is plain HTTP, but {tls_setting} is set; drop one"));
        }
        ("https", false) => return Err(format!("{text:?} needs TLS; set {tls_setting}")),
        _ => return Err(format!("{text:?} is not an HTTP address; write host:port")),
    };
    let authority = rest.strip_suffix('/').unwrap_or(rest);
    if authority.contains(['/', '?', '@']) {
        return Err(format!("{text:?} has a path, a query or a user; write only host:port"));
    }
    Ok(match authority.rsplit_once(':').filter(|_| !authority.ends_with(']')) {
        Some((host, port)) => format!("{}:{}", host.trim(), port.trim()),
        None => format!("{authority}{default_port}"),
    })
}

fn strip_prefix_any_case<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(prefix.len())?;
    start.eq_ignore_ascii_case(prefix).then_some(rest)
}

pub(crate) fn network(text: &str) -> Result<IpNet, String> {
    let network: IpNet =
        text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).map_err(|_| {
            format!("{text:?} is not a network; write it like \"192.0.2.0/24\" or \"::1\"")
        })?;
    // A client's IPv4-mapped address is compared as IPv4, so such a network is converted too.
    match (network.addr().to_canonical(), network.prefix_len().checked_sub(96)) {
        (IpAddr::V4(ip), Some(length)) => Ok(Ipv4Net::new_assert(ip, length).into()),
        _ => Ok(network),
    }
}
