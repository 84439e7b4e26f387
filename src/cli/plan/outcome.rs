//! What a plan says, which is also its JSON.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;

use crate::config::{Balance, OnMove};
use crate::diff::{self, Effect};
use crate::pool::{self, PoolSnapshot};
use crate::ring::movement::{Movement, least_movement};

#[derive(Serialize)]
pub(crate) struct Plan {
    pub pools: BTreeMap<String, PoolPlan>,
    /// The number of keys that `--keys` gave.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keys: Option<u64>,
    /// The changes to listeners, routes and `[server]` that send requests elsewhere, in words.
    pub notes: Vec<String>,
}

#[derive(Serialize)]
pub(crate) struct PoolPlan {
    pub status: PoolChange,
    #[serde(flatten)]
    pub movement: Movement,
    /// What has to move if every upstream is to own exactly its weight's share.
    pub minimum: f64,
    /// Whether the key's first source differs.
    pub key_changed: bool,
    /// Whether it hashes keys neither before nor after, so that its shares are of requests.
    #[serde(skip)]
    pub is_keyless: bool,
    /// Whether something other than its ring sends requests elsewhere.
    #[serde(skip)]
    pub is_redirected: bool,
    /// The settings that differ, in words.
    pub notes: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum PoolChange {
    Added,
    Removed,
    Kept,
}

impl PoolPlan {
    pub(crate) fn new(
        old: Option<&Arc<PoolSnapshot>>,
        new: Option<&Arc<PoolSnapshot>>,
        mut movement: Movement,
    ) -> Self {
        let hashes = |pool: &Arc<PoolSnapshot>| pool.config().balance == Balance::Hash;
        let is_keyless = !old.into_iter().chain(new).any(hashes);
        for (pool, shares) in [(old, &mut movement.before), (new, &mut movement.after)] {
            pool.filter(|pool| !hashes(pool))
                .into_iter()
                .for_each(|pool| *shares = pool.key_shares.clone());
        }
        if is_keyless {
            (movement.moved, movement.flows, movement.exact) = (0.0, Vec::new(), true);
        }
        let (Some(old), Some(new)) = (old, new) else {
            // A new pool had no keys to move, and a removed one loses them all.
            let (status, moved) =
                if new.is_some() { (PoolChange::Added, 0.0) } else { (PoolChange::Removed, 1.0) };
            movement.moved = moved;
            return Self {
                status,
                movement,
                minimum: moved,
                key_changed: false,
                is_keyless,
                is_redirected: false,
                notes: Vec::new(),
            };
        };
        let least = least_movement(&old.target_shares, &new.target_shares);
        let minimum = if is_keyless { 0.0 } else { least };
        let addresses = pool::address_changes(old, new);
        let (old, new) = (old.config(), new.config());
        let key_changed = diff::reshuffles_keys(old, new);
        let fallback_changed = old.key != new.key || old.missing_key != new.missing_key;
        if key_changed {
            movement = Movement::reshuffled(movement.before, movement.after);
        }
        let settings = diff::pool_changes(old, new);
        let is_redirected = !addresses.is_empty()
            || settings.iter().any(|change| change.new.effect == Effect::Always);
        let mut notes: Vec<String> =
            settings.iter().map(ToString::to_string).chain(addresses).collect();
        if fallback_changed && !key_changed && !is_keyless {
            movement.exact = false;
            notes.push(
                "requests without the key's first source may be reshuffled; they are not counted"
                    .into(),
            );
        }
        match new.holding.on_move {
            OnMove::Follow | OnMove::Close if old.holding.on_move == OnMove::Hold => notes.push(
                "held keys are forgotten, so each goes to its owner at once; they are not counted".into(),
            ),
            _ if movement.moved == 0.0 => {}
            OnMove::Hold => notes.push(format!(
                "held keys move only once they have been unused for {}, or if their upstream is removed",
                humantime::format_duration(new.holding.hold_for)
            )),
            OnMove::Close => notes.push("the open streams of the keys that move are closed".into()),
            OnMove::Follow => {}
        }
        Self {
            status: PoolChange::Kept,
            movement,
            minimum,
            key_changed,
            is_keyless,
            is_redirected,
            notes,
        }
    }
}
