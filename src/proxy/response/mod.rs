//! What the client gets: the upstream's response, or Ringway's own.

mod download;
mod local;
mod pin;
mod tunnel;

use http::request::Parts;
use http::{HeaderMap, HeaderValue, Response, StatusCode, Version, header};
use hyper::body::{Body, Incoming};

pub use download::Download;
pub use local::{refuse, refuse_connection};
pub use tunnel::Tunnel;

use super::record::Record;
use super::request::Upload;
use super::{Client, Plan, Turn, fields, hop_by_hop};
use crate::failure::Failure;
use crate::upstream::Link;

const MAX_INTERIM_BYTES: usize = 64 << 10;

/// Makes the client's response of the upstream's.
pub fn pass_on(
    response: Response<Incoming>,
    mut link: Link,
    request: &Parts,
    plan: &Plan,
    upload: Option<&Upload>,
    mut record: Record,
) -> Response<Download> {
    let (mut head, body) = response.into_parts();
    let config = plan.pool.config();
    let idle_limit = config.stream_idle_timeout;
    let switching = head.status == StatusCode::SWITCHING_PROTOCOLS;
    let upgraded = switching.then(|| link.take_upgraded()).flatten();
    if switching && upgraded.is_none() {
        record.fail_attempt(Failure::InvalidResponse);
        return refuse(Failure::InvalidResponse, request, upload, record);
    }
    record.answered_by_upstream(head.status);
    record.client.signals.turn.set(Some(Turn::Client(idle_limit)));
    link.note_response(&head);

    let protocol = switching.then(|| head.headers.get(header::UPGRADE).cloned()).flatten();
    clean(&mut head.headers, head.status);
    if let Some(in_flight) = record.in_flight() {
        let upstream = &in_flight.upstream.shared;
        if let Some(name) = &config.upstream_header {
            head.headers.insert(name, upstream.name_header.clone());
        }
        let is_right = plan.destination.pinned == Some(in_flight.member);
        pin::set_if_due(&mut head.headers, config, &upstream.name, is_right, plan.origin.https);
    }
    // hyper closes after an HTTP/1.0 response, as it must when nothing else ends the body.
    let close_delimited = request.version == Version::HTTP_10 && body.size_hint().exact().is_none();
    head.version = if close_delimited { Version::HTTP_10 } else { Version::HTTP_11 };

    if let Some((stream, early)) = upgraded {
        head.headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
        head.headers.extend(protocol.map(|protocol| (header::UPGRADE, protocol)));
        let client = record.client.clone();
        client.signals.tunnel.set(Some(Box::new(Tunnel { stream, early, idle_limit, record })));
        return Response::from_parts(head, Download::empty());
    }

    // A client that still waits for `100 Continue` may or may not send its body after all.
    let was_held = upload.is_some_and(Upload::is_held);
    if head.status.is_success() && !body.is_end_stream() {
        upload.into_iter().for_each(Upload::release);
    }
    // A success may come before the upload is over. Any other answer has made the rest pointless.
    let unfinished = upload.filter(|upload| upload.is_sending() || link.has_unwritten_bytes());
    let upload_goes_on = unfinished.is_some() && head.status.is_success();
    if upload_goes_on {
        link.keep_uploading(idle_limit);
    }
    let in_the_way = upload.filter(|_| was_held || !upload_goes_on);
    announce_close(&mut head.headers, request, in_the_way, &record.client);
    let upload = unfinished.cloned();
    let body = Download::stream(body, link, upload, idle_limit, close_delimited, record);
    Response::from_parts(head, body)
}

/// Queues a 1xx response for an HTTP/1.1 client; hyper has no way to send one. They are hints, so
/// a client that is not reading goes without.
pub fn send_interim(client: &Client, status: StatusCode, mut headers: HeaderMap) {
    hop_by_hop::remove_all(&mut headers);
    let encoded = encode_head(status, &headers);
    let mut queued = client.signals.interim.borrow_mut();
    if !client.signals.write_blocked.get() && queued.len() + encoded.len() <= MAX_INTERIM_BYTES {
        queued.extend(encoded);
    }
}

/// Tells an HTTP/1 client when its connection will not take another request.
fn announce_close(
    headers: &mut HeaderMap,
    request: &Parts,
    upload: Option<&Upload>,
    client: &Client,
) {
    let closing =
        client.gate.closed_at().is_some() || upload.is_some_and(Upload::blocks_connection);
    if closing && request.version != Version::HTTP_2 {
        headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
}

/// Removes what concerns only the upstream's connection. One pass shows that most responses need
/// next to nothing.
fn clean(headers: &mut HeaderMap, status: StatusCode) {
    let (mut lengths, mut is_plain) = (0, status != StatusCode::NO_CONTENT);
    for (name, value) in &*headers {
        match *name {
            header::CONNECTION => is_plain &= !hop_by_hop::names_fields(value),
            header::CONTENT_LENGTH => lengths += 1 + usize::from(value.as_bytes().contains(&b',')),
            _ => is_plain &= !hop_by_hop::is_hop_by_hop(name),
        }
    }
    if is_plain && lengths <= 1 {
        headers.remove(header::CONNECTION);
    } else {
        hop_by_hop::remove_all(headers);
        keep_one_length(headers, status);
    }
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

/// An HTTP/1.1 head, for the responses that hyper does not write.
fn encode_head(status: StatusCode, headers: &HeaderMap) -> Vec<u8> {
    let reason = status.canonical_reason().unwrap_or_default();
    let mut head = format!("HTTP/1.1 {} {reason}\r\n", status.as_str()).into_bytes();
    for (name, value) in headers {
        head.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
    }
    head.extend(b"\r\n");
    head
}
