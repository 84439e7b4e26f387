//! Sets the pin cookie.

use http::{HeaderMap, HeaderValue, header};

use crate::config::{Pool, SameSite};
use crate::pool::pin_token;
use crate::protocol::fields::joined;

/// Fields that a CDN obeys before `Cache-Control`.
const CDN_DIRECTIONS: [&str; 4] =
    ["cdn-cache-control", "cloudflare-cdn-cache-control", "surrogate-control", "x-accel-expires"];

/// Sets the cookie unless the client's pin `is_right` already. Then it is set only to renew its
/// `ttl`.
pub(crate) fn set_if_due(
    headers: &mut HeaderMap,
    pool: &Pool,
    upstream: &str,
    is_right: bool,
    https: bool,
) {
    let Some(pin) = pool.pin.as_ref().filter(|pin| !is_right || pin.ttl.is_some()) else { return };
    let token = pin_token(&pool.name, upstream);
    let age = pin.ttl.map(|ttl| format!("; Max-Age={}", ttl.as_secs())).unwrap_or_default();
    let domain = pin.domain.as_ref().map(|domain| format!("; Domain={domain}")).unwrap_or_default();
    // Browsers take `SameSite=None` and `Partitioned` only with `Secure`.
    let secure = match https || pin.same_site == SameSite::None {
        _ if pin.partitioned => "; Secure; Partitioned",
        true => "; Secure",
        false => "",
    };
    let (name, site) = (&pin.cookie, pin.same_site);
    let cookie =
        format!("{name}={token}; Path=/{age}{domain}; HttpOnly; SameSite={site:?}{secure}");
    if let Ok(cookie) = HeaderValue::try_from(cookie) {
        headers.append(header::SET_COOKIE, cookie);
        keep_from_shared_caches(headers);
    }
}

/// A shared cache that stored the cookie would pin all its users to one upstream.
fn keep_from_shared_caches(headers: &mut HeaderMap) {
    let overridden = |directive: &[u8]| {
        let name = directive.split(|&byte| byte == b'=').next().unwrap_or(directive).trim_ascii();
        ["public", "private", "s-maxage"].iter().any(|o| name.eq_ignore_ascii_case(o.as_bytes()))
    };
    let given = headers.get_all(header::CACHE_CONTROL).iter().flat_map(directives);
    let kept = given.filter(|directive| !overridden(directive));
    if let Some(private) = joined([&b"private"[..]].into_iter().chain(kept), ", ") {
        headers.insert(header::CACHE_CONTROL, private);
    }
    for name in CDN_DIRECTIONS {
        headers.remove(name);
    }
}

/// Splits at the commas outside quotes, as in `private="a, b", max-age=5`.
fn directives(value: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    let mut quoted = false;
    let is_separator = move |&byte: &u8| {
        quoted ^= byte == b'"';
        byte == b',' && !quoted
    };
    value.as_bytes().split(is_separator).map(<[u8]>::trim_ascii)
}
