//! What the client gets: the upstream's response, or Ringway's own.

mod local;
mod pin;

use http::response::Parts;
use http::{HeaderMap, HeaderValue, StatusCode, header};

pub use local::{add_grpc_status, refuse_connection};

use super::exchange::Exchange;
use super::prepare::Plan;
use crate::protocol::fields;
use crate::protocol::hop_by_hop;
use crate::upstream::Checkout;

/// Makes the upstream's head the client's, in place.
pub fn for_client(head: &mut Parts, checkout: &mut Checkout, plan: &Plan, exchange: &Exchange) {
    clean(head, checkout);
    let config = plan.pool.config();
    if let Some(in_flight) = exchange.record.in_flight() {
        let upstream = &in_flight.upstream.shared;
        if let Some(name) = &config.upstream_header {
            head.headers.insert(name, upstream.name_header.clone());
        }
        // Before the pin, so that no rule loses it or lets a shared cache keep it.
        if let Some(edits) = &exchange.edits {
            edits.edit_response(&mut head.headers, &upstream.name);
        }
        let pinned = plan.destination.pinned.map(|member| &plan.pool.upstreams[member].shared);
        let is_right = pinned.is_some_and(|pinned| pinned.name == upstream.name);
        pin::set_if_due(&mut head.headers, config, &upstream.name, is_right, plan.origin.https);
    }
}

/// Removes what concerns only the upstream's connection. One pass shows that most responses need
/// next to nothing.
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

/// An upstream may repeat its `Content-Length` (RFC 9110, section 8.6); a client may not get that.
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
