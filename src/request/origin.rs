//! Finds a request's client address and scheme, believing forwarded headers only from trusted
//! proxies.

use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;
use http::header::GetAll;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::config::Listener;
use crate::protocol::fields::{items, joined};

pub(crate) static X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub(crate) static X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
pub(crate) static X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");

/// The connection that a request came over.
pub(crate) struct Arrival<'a> {
    pub listener: &'a Listener,
    /// The index of the pool for requests that match no route.
    pub default_pool: Option<usize>,
    /// The port that the listener is bound to.
    pub port: u16,
    pub peer: IpAddr,
    pub peer_text: &'a HeaderValue,
    pub tls: bool,
    /// The subject of the client's certificate.
    pub subject: Option<&'a str>,
}

pub(crate) struct Origin {
    pub ip: IpAddr,
    pub ip_text: HeaderValue,
    pub https: bool,
    /// `None` if the peer is not trusted.
    pub relayed: Option<Box<Relayed>>,
}

/// The `X-Forwarded-*` values from a trusted proxy. That proxy's own address is appended to
/// `chain`.
pub(crate) struct Relayed {
    pub chain: Option<HeaderValue>,
    pub proto: Option<HeaderValue>,
    pub host: Option<HeaderValue>,
}

impl Origin {
    pub(crate) fn of(client: &Arrival, headers: &HeaderMap) -> Self {
        let listener = client.listener;
        if !listener.trusts(client.peer) {
            let ip_text = client.peer_text.clone();
            return Self { ip: client.peer, ip_text, https: client.tls, relayed: None };
        }
        let lines =
            |name: &HeaderName| headers.get_all(name).into_iter().map(HeaderValue::as_bytes);
        let relayed = Relayed {
            chain: joined(lines(&X_FORWARDED_FOR).chain([client.peer_text.as_bytes()]), ", "),
            proto: joined(lines(&X_FORWARDED_PROTO), ", "),
            host: joined(lines(&X_FORWARDED_HOST), ", "),
        };
        let header = listener.client_ip_header.as_ref().unwrap_or(&X_FORWARDED_FOR);
        let ip = last_untrusted(client.peer, headers.get_all(header), |ip| listener.trusts(ip));
        let scheme = relayed.proto.as_ref().and_then(|proto| items(proto).next());
        // Some proxies write `wss` for a WebSocket over TLS.
        let https = scheme.map_or(client.tls, |scheme| {
            scheme.eq_ignore_ascii_case(b"https") || scheme.eq_ignore_ascii_case(b"wss")
        });
        Self { ip, ip_text: ip_text(ip), https, relayed: Some(Box::new(relayed)) }
    }
}

/// IPv6 prints in the form of RFC 5952.
pub(crate) fn ip_text(ip: IpAddr) -> HeaderValue {
    let text = ip.to_string().into_boxed_str().into_boxed_bytes();
    HeaderValue::from_maybe_shared(Bytes::from(text)).expect("an IP address prints as ASCII")
}

/// Reads a list of addresses from the right, up to the first that is not trusted. An entry that is
/// not an address ends the search at the proxy that wrote it.
fn last_untrusted(
    peer: IpAddr,
    lines: GetAll<HeaderValue>,
    trusts: impl Fn(IpAddr) -> bool,
) -> IpAddr {
    let entries = lines.iter().flat_map(items).rev();
    let mut client = peer;
    for ip in entries.map_while(parse_entry) {
        client = ip;
        if !trusts(ip) {
            break;
        }
    }
    client
}

fn parse_entry(entry: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(entry).ok()?;
    let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
    let with_port = || text.parse::<SocketAddr>().ok().map(|address| address.ip());
    bare.parse().ok().or_else(with_port).map(|ip: IpAddr| ip.to_canonical())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn nothing_left_of_the_client_counts(
            forged in proptest::string::bytes_regex("(?-u)[ -~\\x80-\\xff]{0,60}").unwrap(),
            client in any::<IpAddr>().prop_filter("untrusted", |ip| !ip.to_canonical().is_loopback()),
            port: Option<u16>,
        ) {
            let peer = IpAddr::from([127, 0, 0, 1]);
            let entry = port.map_or(client.to_string(), |port| SocketAddr::new(client, port).to_string());
            let mut headers = HeaderMap::new();
            headers.append(&X_FORWARDED_FOR, forged.try_into().unwrap());
            last_untrusted(peer, headers.get_all(&X_FORWARDED_FOR), |_| true);
            headers.append(&X_FORWARDED_FOR, format!("{entry} ,, [::1]").try_into().unwrap());
            let found = last_untrusted(peer, headers.get_all(&X_FORWARDED_FOR), |ip| ip.is_loopback());
            prop_assert_eq!(found, client.to_canonical());
        }
    }
}
