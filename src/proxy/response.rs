//! Turns an upstream's response head into the one that the client gets.

use http::response::Parts;
use http::{HeaderMap, HeaderValue, StatusCode, header};

use super::exchange::Exchange;
use super::pin;
use super::prepare::PreparedRequest;
use crate::protocol::fields;
use crate::protocol::hop_by_hop;
use crate::upstream::Checkout;

pub(crate) fn for_client(
    exchange: &mut Exchange,
    head: &mut Parts,
    checkout: &mut Checkout,
    prepared: &PreparedRequest,
) {
    clean(head, checkout);
    let config = prepared.pool.config();
    if let Some(local) = exchange.record().upstream() {
        let upstream = &local.shared;
        if let Some(name) = &config.upstream_header {
            head.headers.insert(name, upstream.name_header.clone());
        }
        // The rules run before the pin is set, so that none can remove it or let a shared cache
        // keep it.
        if let Some(edits) = exchange.edits() {
            edits.edit_response(&mut head.headers, &upstream.name);
        }
        let is_right = prepared.pin.as_ref().is_some_and(|pin| pin.name == upstream.name);
        pin::set_if_due(&mut head.headers, config, &upstream.name, is_right, prepared.origin.https);
    }
}

/// Removes the hop-by-hop fields. Most responses have at most `Connection: keep-alive`, which one
/// pass finds out.
fn clean(Parts { headers, status, .. }: &mut Parts, checkout: &mut Checkout) {
    let (mut lengths, mut is_plain) = (0, *status != StatusCode::NO_CONTENT);
    for (name, value) in &*headers {
        match *name {
            header::CONNECTION => is_plain &= !hop_by_hop::names_fields(value),
            header::CONTENT_LENGTH => lengths += 1 + usize::from(value.as_bytes().contains(&b',')),
            _ => is_plain &= !hop_by_hop::is_hop_by_hop(name),
        }
    }
    if is_plain && lengths <= 1 {
        headers.remove(header::CONNECTION);
        return;
    }
    if let Some(announcement) = headers.get("keep-alive") {
        checkout.follow_keep_alive(announcement);
    }
    hop_by_hop::remove_all(headers);
    keep_one_length(headers, *status);
}

/// An upstream may repeat its `Content-Length` (RFC 9110, section 8.6), but a client gets it once.
fn keep_one_length(headers: &mut HeaderMap, status: StatusCode) {
    if status == StatusCode::NO_CONTENT {
        headers.remove(header::CONTENT_LENGTH);
    }
    let lengths = || headers.get_all(header::CONTENT_LENGTH).iter().flat_map(fields::items);
    let repeated = lengths().nth(1).map(HeaderValue::from_bytes);
    if let Some(Ok(length)) = repeated {
        headers.insert(header::CONTENT_LENGTH, length);
    }
}
