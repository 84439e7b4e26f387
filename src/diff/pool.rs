//! Changes to a pool's settings.

use humantime::format_duration;

use super::setting::{Setting, SettingChange, changes};
use crate::config::{Balance, Holding, Learn, Pool};

pub(crate) fn pool_changes(old: &Pool, new: &Pool) -> Vec<SettingChange> {
    // `missing_key` follows `balance`, so it would only repeat a change of that.
    let is_repeat = |name| name == "missing_key" && old.balance != new.balance;
    changes(settings(old), settings(new)).filter(|change| !is_repeat(change.new.name)).collect()
}

/// Whether requests are placed by something else than before, so that a request keeps its upstream
/// only by chance.
pub(crate) fn reshuffles_keys(old: &Pool, new: &Pool) -> bool {
    [old.balance, new.balance].contains(&Balance::Hash)
        && (old.key.is_reshuffled_by(&new.key) || old.balance != new.balance)
}

fn settings(pool: &Pool) -> Vec<Setting> {
    let Pool {
        key,
        missing_key,
        balance,
        holding,
        placement,
        points_per_weight,
        max_load,
        slow_start,
        attempts,
        retry_on,
        eject_on,
        max_body_size,
        request_buffer,
        pin,
        health,
        // Members are compared once their sources have been asked.
        upstreams: _,
        // These have no part in choosing an upstream.
        name: _,
        protocol: _,
        max_in_flight: _,
        queue_timeout: _,
        connect_timeout: _,
        response_timeout: _,
        stream_idle_timeout: _,
        upstream_idle_timeout: _,
        upstream_header: _,
        rules: _,
        tls: _,
    } = pool;
    let Holding {
        on_move,
        hold_for,
        max_keys,
        learn,
        move_after,
        wait_for_restart,
        group,
        forget_on,
    } = holding;
    vec![
        Setting::shown("key", key),
        Setting::shown("balance", balance.name()),
        Setting::shown("placement", placement.name()),
        Setting::shown("points_per_weight", points_per_weight),
        Setting::shown("missing_key", missing_key.name()),
        Setting::shown("on_move", on_move.name()),
        Setting::shown("hold_for", format_duration(*hold_for)),
        Setting::shown("max_held_keys", max_keys),
        Setting::opaque("learn", learn.iter().map(Learn::to_string).collect::<Vec<_>>()),
        Setting::shown("hold_group", group.as_ref().unwrap_or(&pool.name)),
        Setting::opaque("forget_on", forget_on),
        Setting::opaque("pin", pin),
        Setting::optional("max_load", max_load.map(|bound| bound.factor)),
        Setting::optional("spill_above", max_load.map(|bound| bound.spill_above)),
        Setting::optional("max_body_size", *max_body_size),
        Setting::shown("request_buffer", request_buffer),
        Setting::optional("slow_start", slow_start.map(format_duration)).on_upstream_change(),
        Setting::shown("move_after", format_duration(*move_after)).on_upstream_change(),
        Setting::shown("wait_for_restart", wait_for_restart).on_upstream_change(),
        Setting::shown("attempts", attempts).on_upstream_change(),
        Setting::opaque("retry_on", retry_on).on_upstream_change(),
        Setting::opaque("eject_on", eject_on).on_upstream_change(),
        Setting::opaque("health", health).on_upstream_change(),
    ]
}
