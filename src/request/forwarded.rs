//! The `X-Forwarded` fields that an upstream gets.

use http::{HeaderMap, HeaderName, HeaderValue};

use super::head::host_of;
use super::origin::{Origin, X_FORWARDED_FOR, X_FORWARDED_HOST, X_FORWARDED_PROTO};

static NAMES: [&HeaderName; 3] = [&X_FORWARDED_FOR, &X_FORWARDED_PROTO, &X_FORWARDED_HOST];

/// The `X-Forwarded` fields that have yet to be added to the request. Inserting into a `HeaderMap`
/// costs more than writing a field out, so they stay apart unless a header rule has to see them.
pub struct Forwarded([Option<HeaderValue>; 3]);

impl Forwarded {
    #[inline]
    pub(super) fn new(origin: &Origin, headers: &HeaderMap) -> Self {
        let relayed = origin.relayed.as_deref();
        let chain = relayed.and_then(|relayed| relayed.chain.as_ref()).unwrap_or(&origin.ip_text);
        let own_proto = || match origin.https {
            true => const { HeaderValue::from_static("https") },
            false => const { HeaderValue::from_static("http") },
        };
        let proto = relayed.and_then(|relayed| relayed.proto.clone()).unwrap_or_else(own_proto);
        let host = relayed.and_then(|relayed| relayed.host.as_ref()).or_else(|| host_of(headers));
        Self([Some(chain.clone()), Some(proto), host.cloned()])
    }

    pub fn fields(&self) -> impl Iterator<Item = (&HeaderName, &HeaderValue)> {
        NAMES.iter().zip(&self.0).filter_map(|(&name, value)| Some((name, value.as_ref()?)))
    }

    pub(super) fn move_first_to(&mut self, headers: &mut HeaderMap) {
        self.0[0].take().map(|value| headers.insert(NAMES[0], value));
    }

    pub fn move_to(&mut self, headers: &mut HeaderMap) {
        for (&name, value) in NAMES.iter().zip(&mut self.0) {
            value.take().map(|value| headers.insert(name, value));
        }
    }
}
