//! What happens to a key in use when the ring gives it to another upstream.

use std::sync::Arc;
use std::time::Duration;

use http::Method;

use super::conditions::parse_method;
use super::key::KeySpec;
use super::learn::{self, Learn};
use super::upstreams;
use super::value::{Section, Value};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnMove {
    Follow,
    Close,
    Hold,
}

impl OnMove {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Follow => "follow",
            Self::Close => "close",
            Self::Hold => "hold",
        }
    }
}

pub(crate) struct Holding {
    pub on_move: OnMove,
    pub hold_for: Duration,
    pub max_keys: usize,
    pub learn: Arc<[Learn]>,
    pub move_after: Duration,
    pub wait_for_restart: bool,
    /// `None` for the pool's name.
    pub group: Option<String>,
    pub forget_on: Vec<Method>,
}

impl Holding {
    pub(super) fn read(table: &Section, key: &KeySpec) -> Self {
        let learn = table.or("learn", Vec::new(), |value| value.list(Learn::read));
        let choices = [OnMove::Follow, OnMove::Close, OnMove::Hold];
        let implied = if learn.is_empty() { OnMove::Follow } else { OnMove::Hold };
        let count = |value: Value| value.integer(1..=1_000_000_000);
        let holding = Self {
            on_move: table.or("on_move", implied, |value| value.one_of(&choices, OnMove::name)),
            hold_for: table.or("hold_for", Duration::from_secs(600), Value::timeout),
            max_keys: table.or("max_held_keys", 1_000_000, count) as usize,
            learn: learn.into(),
            move_after: table.or("move_after", Duration::from_secs(30), Value::duration),
            wait_for_restart: table.or("wait_for_restart", false, Value::boolean),
            group: table.optional("hold_group", |value| value.parse(upstreams::name)),
            forget_on: table.or("forget_on", Vec::new(), |it| it.list(|it| it.parse(parse_method))),
        };
        holding.check_against(table, key);
        holding
    }

    fn check_against(&self, table: &Section, key: &KeySpec) {
        let warn =
            |name, message: &str| table.get(name).into_iter().for_each(|it| it.warn(message));
        if self.on_move != OnMove::Hold {
            for name in ["hold_for", "max_held_keys", "forget_on"] {
                warn(name, "this does nothing until on_move = \"hold\" or `learn` is set");
            }
            if table.get("pin").is_none() {
                for name in ["move_after", "wait_for_restart"] {
                    warn(
                        name,
                        "this does nothing until on_move = \"hold\", `learn` or `pin` is set",
                    );
                }
                warn(
                    "hold_group",
                    "this pool shares no keys until on_move = \"hold\" or `learn` is set",
                );
            }
            if let Some(on_move) = table.get("on_move").filter(|_| !self.learn.is_empty()) {
                on_move.error("`learn` holds keys; write \"hold\", or delete this");
            }
        }
        if self.on_move == OnMove::Close {
            warn(
                "max_load",
                "this splits a busy key over upstreams, which on_move = \"close\" is set to prevent; use \"hold\", or delete this",
            );
        }
        learn::check(table, &self.learn, key);
    }
}
