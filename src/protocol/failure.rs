//! Every way in which a request can fail, with what the client, the metrics and the log are told.

use http::StatusCode;

macro_rules! failures {
    ($($variant:ident = $status:literal, $cause:literal, $proxy_error:literal, $text:literal;)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
        pub(crate) enum Failure {
            $(#[error($text)] $variant,)*
        }

        impl Failure {
            pub(crate) const ALL: &[Self] = &[$(Self::$variant),*];

            pub(crate) fn status(self) -> StatusCode {
                let code = match self {
                    $(Self::$variant => $status,)*
                };
                StatusCode::from_u16(code).expect("the table holds three-digit codes")
            }

            /// The `cause` of metrics and of the access log.
            pub(crate) fn cause(self) -> &'static str {
                match self {
                    $(Self::$variant => $cause,)*
                }
            }

            pub(crate) fn text(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                }
            }

            /// The value of `Proxy-Status` (RFC 9209).
            pub(crate) fn proxy_status(self) -> &'static str {
                match self {
                    $(Self::$variant => {
                        concat!("ringway; error=", $proxy_error, "; details=\"", $cause, "\"")
                    })*
                }
            }
        }
    };
}

failures! {
    BadRequest = 400, "bad_request", "http_request_error", "the request is malformed";
    BadHost = 400, "bad_host", "http_request_error", "the request needs exactly one valid Host";
    AmbiguousPath = 400, "ambiguous_path", "http_request_error", "the path can be read in too many ways";
    MissingKey = 400, "missing_key", "http_request_error", "the request lacks the key that places it";
    Forbidden = 403, "forbidden", "http_request_denied", "the client's address is not allowed here";
    NoRoute = 404, "no_route", "destination_not_found", "no route matches the request";
    Connect = 405, "connect_method", "http_request_denied", "CONNECT is not served";
    HeaderTimeout = 408, "header_timeout", "http_request_error", "the request's head came too slowly";
    BodyTimeout = 408, "body_timeout", "http_request_error", "the request's body stalled";
    ReaderTimeout = 408, "reader_timeout", "http_request_error", "the client stopped reading its response";
    BodyTooLarge = 413, "body_too_large", "http_request_error", "the request's body is too large";
    HeadersTooLarge = 431, "headers_too_large", "http_request_error", "the request's head is too large";
    ClientClosed = 499, "client_closed", "http_request_error", "the client went away";
    Panic = 500, "panic", "proxy_internal_error", "the proxy has a bug";
    UnknownCoding = 501, "transfer_coding", "http_request_error", "the only transfer coding served is chunked";
    Unresolved = 502, "dns", "dns_error", "the upstream's name has no address";
    ConnectRefused = 502, "connect_refused", "connection_refused", "the upstream refused the connection";
    ConnectFailed = 502, "connect_failed", "destination_ip_unroutable", "the upstream cannot be reached";
    Tls = 502, "tls", "tls_protocol_error", "TLS with the upstream failed";
    UpstreamClosed = 502, "connection_closed", "connection_terminated", "the upstream closed the connection without a response";
    InvalidResponse = 502, "invalid_response", "http_protocol_error", "the upstream's response is not valid HTTP";
    ResponseCut = 502, "response_cut", "http_response_incomplete", "the upstream cut its response short";
    Exhausted = 502, "out_of_resources", "proxy_internal_error", "the proxy has no socket left";
    NoUpstream = 503, "no_upstream", "destination_unavailable", "no upstream is available";
    UpstreamInDoubt = 503, "upstream_in_doubt", "destination_unavailable", "the session's upstream cannot be reached from here";
    TooManyConnections = 503, "too_many_connections", "connection_limit_reached", "there are too many connections";
    QueueFull = 503, "queue_full", "connection_limit_reached", "too many requests wait for the upstream";
    QueueTimeout = 503, "queue_timeout", "connection_limit_reached", "the request waited too long for the upstream";
    KeyMoved = 503, "key_moved", "destination_unavailable", "the key has moved to another upstream";
    Shutdown = 503, "shutdown", "proxy_internal_error", "the proxy has stopped";
    ConnectTimeout = 504, "connect_timeout", "connection_timeout", "connecting to the upstream timed out";
    ResponseTimeout = 504, "response_timeout", "http_response_timeout", "the upstream did not answer in time";
    StreamTimeout = 504, "stream_timeout", "connection_read_timeout", "the stream was silent for too long";
}

impl Failure {
    /// Whether it counts against the upstream that was tried.
    pub(crate) fn is_upstreams(self) -> bool {
        matches!(self.status().as_u16(), 502 | 504)
    }

    /// Whether the client's connection must close, because the next request's start is uncertain.
    pub(crate) fn ends_connection(self) -> bool {
        use Failure::{BadHost, BadRequest, BodyTimeout, Connect, UnknownCoding};
        matches!(self, BadRequest | BadHost | Connect | UnknownCoding | BodyTimeout)
    }

    /// The gRPC status code that tells a client the same.
    pub(crate) fn grpc_status(self) -> u16 {
        match self.status().as_u16() {
            // UNAVAILABLE is what a gRPC client reports when its own connect times out.
            _ if self == Self::ConnectTimeout => 14,
            400 => 3,              // INVALID_ARGUMENT
            403 => 7,              // PERMISSION_DENIED
            408 | 504 => 4,        // DEADLINE_EXCEEDED
            413 | 431 => 8,        // RESOURCE_EXHAUSTED
            404 | 405 | 501 => 12, // UNIMPLEMENTED
            _ => 14,               // UNAVAILABLE
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each line of the file has a status, a cause and a `Proxy-Status` error.
    #[test]
    fn every_released_cause_keeps_its_name_and_its_status() {
        let released = std::fs::read_to_string("tests/data/released/0.2.0/causes.txt").unwrap();
        assert!(!released.is_empty());
        for line in released.lines() {
            let [status, cause, error] = line.split(' ').collect::<Vec<_>>()[..] else { panic!() };
            let failure = Failure::ALL.iter().find(|it| it.cause() == cause).expect(cause);
            assert_eq!(failure.status().as_str(), status, "{cause}");
            assert!(failure.proxy_status().contains(&format!("error={error};")), "{cause}");
        }
    }
}
