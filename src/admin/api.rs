//! The JSON under `/api`.

use std::borrow::Cow;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::StatusCode;
use serde::Serialize;
use serde_json::{Value, json};

use crate::config::Balance;
use crate::counters::TopKey;
use crate::hold::{Digest, Moves};
use crate::pool::{Member, MemberState, PoolSnapshot};
use crate::process::Process;
use crate::protocol::failure::Failure;
use crate::request::query;
use crate::runtime::clock;
use crate::worker::{ListenerSnapshot, Snapshot};

/// The status page draws no more arcs than this, since they would be thinner than a pixel.
const MAX_ARCS: usize = 2048;
/// How long a draining upstream has to be without a request to count as quiet.
const QUIET_AFTER: Duration = Duration::from_secs(5);

pub(crate) struct ApiError {
    pub status: StatusCode,
    pub message: String,
}

fn bad_request(message: impl Into<String>) -> ApiError {
    ApiError { status: StatusCode::BAD_REQUEST, message: message.into() }
}

/// Where a key goes, as `ringway locate --json` and `/api/locate` tell it.
#[derive(Serialize)]
pub(crate) struct KeyLocation<'a> {
    key: Cow<'a, str>,
    upstream: Option<&'a str>,
    fallbacks: Vec<&'a str>,
}

impl<'a> KeyLocation<'a> {
    pub(crate) fn new(pool: &'a PoolSnapshot, key: &'a [u8]) -> Self {
        let mut order = pool.upstreams_for(key);
        Self {
            key: String::from_utf8_lossy(key),
            upstream: order.next(),
            fallbacks: order.collect(),
        }
    }
}

pub(crate) fn status(process: &Process) -> Value {
    let snapshot = process.snapshot();
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "pid": std::process::id(),
        "state": process.phase.get(),
        "time": clock::unix_time(),
        "uptime_seconds": clock::uptime().as_secs(),
        "workers": process.workers(),
        "reloads": *process.reloads.borrow(),
        "store": snapshot.store.as_ref().map(|store| json!({ "up": store.is_up() })),
        "listeners": snapshot.listeners.iter().map(listener_status).collect::<Value>(),
        "pools": snapshot.pools.iter().map(|pool| pool_status(pool)).collect::<Value>(),
    })
}

fn listener_status(ListenerSnapshot { state, config }: &ListenerSnapshot) -> Value {
    json!({
        "address": state.address,
        "tls": config.tls.is_some(),
        "connections": state.connections.load(Relaxed),
    })
}

fn pool_status(pool: &PoolSnapshot) -> Value {
    let config = &pool.members.config;
    let changes = pool.history.recent.iter().map(|change| {
        json!({
            "time": change.time,
            "reason": change.reason.name(),
            "detail": change.detail,
            "moved": change.moved,
        })
    });
    let moves = pool.members.held.iter().flat_map(|table| table.recent_moves());
    json!({
        "name": config.name,
        "key": config.key.to_string(),
        "balance": config.balance.name(),
        "on_move": config.holding.on_move.name(),
        "streams_off_owner": pool.members.counts.sum(|counts| &counts.streams_off_owner),
        "top_key_share": TopKey::majority_share(pool.members.counts.iter().map(|it| &it.top_key)),
        "placement": config.placement.name(),
        "points": pool.points,
        "fingerprint": pool.ring.fingerprint(),
        "upstreams": pool.iter().map(|(member, state)| upstream_status(pool, member, state)).collect::<Value>(),
        "changes": changes.collect::<Value>(),
        "moves": moves.map(moves_status).collect::<Value>(),
    })
}

fn moves_status(Moves { from, reason, keys, time }: Moves) -> Value {
    json!({ "time": time as f64 / 1e3, "from": from, "reason": reason.name(), "keys": keys })
}

fn upstream_status(pool: &PoolSnapshot, member: &Member, state: &MemberState) -> Value {
    let upstream = &member.upstream;
    let (counts, idle) = (&upstream.counts, upstream.idle_time());
    let held_keys = pool.members.held_keys(&upstream.name);
    let doubt = pool.members.doubt(&upstream.name);
    let is_unused = idle.is_none_or(|idle| idle >= QUIET_AFTER)
        && (held_keys == 0 || (!state.healthy && doubt.is_none()));
    let responses = (0..5).map(|class| counts.sum(|counts| &counts.responses[class]));
    let errors = Failure::ALL.iter().map(|&failure| counts.sum(|counts| counts.errors.of(failure)));
    json!({
        "name": upstream.name,
        "address": upstream.endpoint.address.to_string(),
        "weight": state.role.weight,
        "healthy": state.healthy,
        "last_failure": upstream.health.last_failure(),
        "drain": state.role.is_draining(),
        "backup": state.role.is_backup,
        "quiet": state.role.is_draining() && is_unused,
        "held_keys": held_keys,
        "streams": counts.sum(|counts| &counts.streams),
        "in_doubt_for": doubt.map(|doubt| doubt.lasted.as_secs_f64()),
        "moves_in": doubt.and_then(|doubt| doubt.left).map(|left| left.as_secs_f64()),
        "idle_seconds": idle.map(|idle| idle.as_secs_f64()),
        "slow_start": state.ramp.map(|ramp| ramp.fraction()),
        "key_share": pool.key_share(&upstream.name),
        "target_share": pool.target_share(&upstream.name),
        "in_flight": upstream.admitted(),
        "requests": responses.sum::<u64>(),
        "errors": errors.sum::<u64>(),
    })
}

pub(crate) fn locate(snapshot: &Snapshot, query: &str) -> Result<Value, ApiError> {
    let pool = chosen_pool(snapshot, query)?;
    let missing = || bad_request("add key=KEY to the query");
    let key = parameter(query, "key").filter(|key| !key.is_empty()).ok_or_else(missing)?;
    let home = pool
        .members
        .held
        .as_ref()
        .and_then(|it| it.holder_of(Digest::of(&key), clock::micros_now()));
    let home = home.filter(|home| !pool.is_gone(home));
    let (name, balance) = (pool.name(), pool.members.config.balance);
    if home.is_none() && balance != Balance::Hash {
        let why = format!("pool {name} places requests by {}, not by key", balance.name());
        return Err(bad_request(why));
    }
    let mut location = KeyLocation::new(pool, &key);
    if let Some(home) = &home {
        let order = location.upstream.replace(&home.name).into_iter().chain(location.fallbacks);
        location.fallbacks = order.filter(|name| *name != home.name).collect();
    }
    let mut answer = json!(location);
    answer["held"] = home.is_some().into();
    answer["pool"] = pool.name().into();
    answer["position"] = pool.ring.owning_point(&key).into();
    Ok(answer)
}

pub(crate) fn ring(snapshot: &Snapshot, query: &str) -> Result<Value, ApiError> {
    let PoolSnapshot { ring, points, .. } = chosen_pool(snapshot, query)?;
    Ok(json!({
        "fingerprint": ring.fingerprint(),
        "upstreams": ring.nodes().iter().map(|node| &*node.name).collect::<Value>(),
        "sampled": *points as usize > MAX_ARCS,
        "arcs": ring.outline(MAX_ARCS),
    }))
}

pub(crate) fn usage(process: &Process, query: &str) -> Result<Value, ApiError> {
    let missing = || bad_request("add upstream=NAME to the query");
    let name = parameter(query, "upstream").filter(|name| !name.is_empty()).ok_or_else(missing)?;
    Ok(json!(super::usage::usage(process, &String::from_utf8_lossy(&name))))
}

fn chosen_pool<'a>(snapshot: &'a Snapshot, query: &str) -> Result<&'a PoolSnapshot, ApiError> {
    match (parameter(query, "pool"), &snapshot.pools[..]) {
        (None, [only]) => Ok(only),
        (None, _) => Err(bad_request("add pool=NAME to the query")),
        (Some(name), _) => {
            let name = String::from_utf8_lossy(&name);
            let unknown = || ApiError {
                status: StatusCode::NOT_FOUND,
                message: format!("there is no pool {name:?}"),
            };
            Ok(snapshot.pool(&name).ok_or_else(unknown)?)
        }
    }
}

/// A parameter's decoded bytes, since a key need not be text.
fn parameter<'a>(query: &'a str, name: &str) -> Option<Cow<'a, [u8]>> {
    query::value(query.as_bytes(), name).map(query::decoded)
}
