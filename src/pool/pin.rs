//! Finds the upstream that a request's pin names.

use std::sync::Arc;

use super::pin_token::{PinToken, pin_token};
use super::snapshot::PoolSnapshot;
use crate::hold::Holder;

pub(crate) struct ResolvedPin {
    pub token: PinToken,
    /// `None` if no replica is known to have its upstream.
    pub holder: Option<Arc<Holder>>,
}

impl PoolSnapshot {
    /// Of a request's pins, the first whose upstream is not gone; else the first of any.
    pub(crate) fn choose_pin(&self, tokens: impl Iterator<Item = PinToken>) -> Option<ResolvedPin> {
        // Each unknown pin costs a search, and a browser sends few cookies of one name.
        let pins = tokens.take(8).map(|token| ResolvedPin { token, holder: self.holder_of(token) });
        pins.min_by_key(|pin| {
            pin.holder.as_ref().map_or(2, |holder| u8::from(self.is_gone(holder)))
        })
    }

    fn holder_of(&self, token: PinToken) -> Option<Arc<Holder>> {
        if let Some(holder) = self.members.pins.get(&token) {
            return Some(holder.clone());
        }
        self.members.group.holders.find(|holder| {
            !holder.is_gone()
                && self.members.position(&holder.name).is_none()
                && pin_token(self.name(), &holder.name) == token
        })
    }
}
