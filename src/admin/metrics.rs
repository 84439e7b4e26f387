//! Ringway's metrics. A scrape reads one snapshot, so its key shares are those of a ring in use.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use super::exposition::{Definition as Def, Exposition};
use crate::counters::{Diversion, LocalResponseCounts, Unreadable};
use crate::hold::MoveReason;
use crate::pool::{Member, MemberState, PoolSnapshot, Reason, UpstreamName};
use crate::process::Process;
use crate::protocol::failure::Failure;
use crate::protocol::http2;
use crate::proxy;
use crate::runtime::clock;
use crate::runtime::line_writer::{ACCESS_LINES_DROPPED, DIAGNOSTIC_LINES_DROPPED};
use crate::upstream::Upstream;
use crate::worker::ListenerSnapshot;

const KEY_SHARE: Def = Def("ringway_upstream_key_share", "Fraction of the key space owned now.");
const TARGET_SHARE: Def =
    Def("ringway_upstream_target_share", "Fraction that the weight calls for.");
const HEALTHY: Def = Def("ringway_upstream_healthy", "1 if the upstream is up.");
const DRAINING: Def = Def("ringway_upstream_draining", "1 if the upstream is draining.");
const SLOW_START: Def =
    Def("ringway_upstream_slow_start", "1 while the upstream gains its points.");
const IN_FLIGHT: Def = Def("ringway_upstream_in_flight", "Open requests and upgraded connections.");
const QUEUED: Def = Def("ringway_upstream_queued", "Requests waiting for max_in_flight.");
const IDLE: Def =
    Def("ringway_upstream_idle_seconds", "Time since the upstream last had a request.");
const REQUESTS: Def = Def("ringway_upstream_requests_total", "Responses, by status class.");
const ERRORS: Def = Def("ringway_upstream_errors_total", "Failed attempts.");
const DURATION: Def = Def("ringway_request_duration_seconds", "From request head to last byte.");
const DIVERTED: Def =
    Def("ringway_requests_diverted_total", "Requests not sent to the key's owner.");
const WITHOUT_KEY: Def =
    Def("ringway_requests_without_key_total", "Requests that missing_key placed.");
const LOCAL: Def = Def("ringway_local_responses_total", "Answers that Ringway made itself.");
const REBUILDS: Def = Def("ringway_ring_rebuilds_total", "Swaps of the ring.");
const MOVED: Def =
    Def("ringway_ring_keys_moved_total", "Fractions of the key space moved by swaps.");
const FINGERPRINT: Def = Def("ringway_ring_fingerprint", "Equal where every key is placed alike.");
const HELD: Def = Def("ringway_upstream_held_keys", "Keys that are held there.");
const OFF_OWNER: Def =
    Def("ringway_streams_off_owner", "Open streams that are not where their key would go now.");
const CLOSED: Def = Def("ringway_streams_closed_total", "Streams closed because their key moved.");
const LEARNED: Def = Def("ringway_keys_learned_total", "Keys that upstreams handed out.");
const UNKNOWN: Def = Def(
    "ringway_keys_unknown_total",
    "Requests with a key that no upstream is known to have handed out.",
);
const UNREADABLE: Def =
    Def("ringway_learn_unreadable_total", "Responses that learn could not read.");
const EVICTED: Def = Def("ringway_held_keys_evicted_total", "Keys dropped at max_held_keys.");
const KEYS_MOVED: Def = Def("ringway_held_keys_moved_total", "Held keys that left their upstream.");
const IN_DOUBT: Def =
    Def("ringway_upstream_in_doubt_seconds", "How long the upstream has been in doubt, or 0.");
const STORE_UP: Def = Def("ringway_store_up", "1 if the store answers in time and takes writes.");
const RELOADS: Def = Def("ringway_config_reloads_total", "Reloads, by result.");
const LAST_RELOAD: Def =
    Def("ringway_config_last_reload_successful", "0 if the last reload failed.");
const CONNECTIONS: Def = Def("ringway_listener_connections", "Open client connections.");
const WORKER_CONNECTIONS: Def = Def("ringway_worker_connections", "Open client connections.");
const EXPIRY: Def =
    Def("ringway_certificate_expiry_timestamp_seconds", "End of a certificate's validity.");
const DNS_FAILURES: Def =
    Def("ringway_dns_failures_total", "Look-ups that failed or found nothing.");
const KUBERNETES_FAILURES: Def =
    Def("ringway_kubernetes_failures_total", "Lists and watches of a Service that failed.");
const LOG_DROPPED: Def = Def("ringway_log_lines_dropped_total", "Lines that a log could not take.");
const HTTP2_ERRORS: Def =
    Def("ringway_http2_errors_total", "Streams and connections ended for a peer's error.");
const BUFFERED: Def = Def("ringway_request_buffer_bytes", "Memory in request buffers.");
const BUFFERS_FULL: Def =
    Def("ringway_request_buffer_full_total", "Bodies that streamed on for lack of buffer memory.");
const PANICS: Def = Def("ringway_panics_total", "Bugs that cost a connection or a request.");
const BUILD: Def = Def("ringway_build_info", "Always 1.");

pub(crate) fn render(process: &Process) -> String {
    let (snapshot, mut out) = (process.snapshot(), Exposition::default());
    snapshot.pools.iter().for_each(|pool| add_pool(&mut out, pool));
    snapshot.listeners.iter().for_each(|listener| add_listener(&mut out, listener));
    for (UpstreamName { pool, upstream }, in_flight) in process.counter_registry.in_flight() {
        if snapshot.pool(&pool).is_none_or(|pool| pool.state(&upstream).is_none()) {
            out.add(&IN_FLIGHT, &[("pool", &pool), ("upstream", &upstream)], in_flight as f64);
        }
    }
    if let Some(store) = &snapshot.store {
        out.add(&STORE_UP, &[], store.is_up().into());
    }
    add_process(&mut out, process);
    out.into_text(system_metrics())
}

fn add_pool(out: &mut Exposition, published: &PoolSnapshot) {
    let (pool, counts) = (("pool", published.name()), &published.members.counts);
    let durations: Vec<_> = counts.iter().map(|counts| &counts.durations).collect();
    out.add_histogram(&DURATION, &[pool], &durations);
    out.add(&WITHOUT_KEY, &[pool], counts.sum(|counts| &counts.without_key) as f64);
    for (diversion, reason) in Diversion::NAMED {
        let diverted = counts.sum(|counts| &counts.diverted[diversion as usize]);
        out.add(&DIVERTED, &[pool, ("reason", reason)], diverted as f64);
    }
    for reason in Reason::ALL {
        let rebuilds = published.history.rebuilds[reason as usize];
        out.add(&REBUILDS, &[pool, ("reason", reason.name())], rebuilds as f64);
    }
    out.add(&OFF_OWNER, &[pool], counts.sum(|counts| &counts.streams_off_owner) as f64);
    out.add(&CLOSED, &[pool], counts.sum(|counts| &counts.streams_closed) as f64);
    if let Some(table) = &published.members.held {
        out.add(&LEARNED, &[pool], table.learned.load(Relaxed) as f64);
        out.add(&UNKNOWN, &[pool], counts.sum(|counts| &counts.unknown_keys) as f64);
        for cause in Unreadable::ALL {
            let responses = counts.sum(|counts| &counts.unreadable[cause as usize]);
            out.add(&UNREADABLE, &[pool, ("cause", cause.name())], responses as f64);
        }
        out.add(&EVICTED, &[pool], table.evicted.load(Relaxed) as f64);
        for reason in MoveReason::ALL {
            out.add(&KEYS_MOVED, &[pool, ("reason", reason.name())], table.moved(reason) as f64);
        }
        for name in published.members.iter().map(|member| &member.upstream.name) {
            out.add(&HELD, &[pool, ("upstream", name)], published.members.held_keys(name) as f64);
        }
    }
    out.add(&MOVED, &[pool], published.history.moved);
    out.add(&FINGERPRINT, &[pool], published.ring.fingerprint() as f64);
    published.iter().for_each(|(member, state)| add_upstream(out, published, member, state));
}

fn add_upstream(
    out: &mut Exposition,
    published: &PoolSnapshot,
    member: &Member,
    state: &MemberState,
) {
    let Upstream { name, counts, .. } = &*member.upstream;
    let pool = ("pool", published.name());
    let upstream = ("upstream", name.as_str());
    let gauges = [
        (KEY_SHARE, published.key_share(name)),
        (TARGET_SHARE, published.target_share(name)),
        (HEALTHY, state.healthy.into()),
        (DRAINING, state.role.is_draining().into()),
        (SLOW_START, state.ramp.is_some().into()),
        (IN_FLIGHT, member.upstream.admitted() as f64),
        (IDLE, member.upstream.idle_time().unwrap_or_else(clock::uptime).as_secs_f64()),
    ];
    for (definition, value) in gauges {
        out.add(&definition, &[pool, upstream], value);
    }
    if published.config().keeps_sessions() {
        let doubt = published.members.doubt(name);
        out.add(&IN_DOUBT, &[pool, upstream], doubt.map_or(0.0, |it| it.lasted.as_secs_f64()));
    }
    if published.members.config.max_in_flight.is_some() {
        out.add(&QUEUED, &[pool, upstream], member.upstream.queue.waiting() as f64);
    }
    // In a large pool, series that stay at zero would be most of the scrape.
    for (class, code) in ["1xx", "2xx", "3xx", "4xx", "5xx"].into_iter().enumerate() {
        let responses = counts.sum(|counts| &counts.responses[class]);
        if responses > 0 || matches!(code, "2xx" | "5xx") {
            out.add(&REQUESTS, &[("code", code), pool, upstream], responses as f64);
        }
    }
    for &failure in Failure::ALL {
        if let errors @ 1.. = counts.sum(|counts| counts.errors.of(failure)) {
            out.add(&ERRORS, &[("cause", failure.cause()), pool, upstream], errors as f64);
        }
    }
}

fn add_listener(out: &mut Exposition, ListenerSnapshot { state, config }: &ListenerSnapshot) {
    let address = state.address.to_string();
    let listener = ("listener", address.as_str());
    out.add(&CONNECTIONS, &[listener], state.connections.load(Relaxed) as f64);
    let mut answers = BTreeMap::<_, u64>::new();
    for (kind, count) in state.local_responses.iter().flat_map(LocalResponseCounts::all) {
        *answers.entry(kind).or_default() += count;
    }
    for ((cause, status), count) in answers {
        out.add(&LOCAL, &[("cause", cause), ("code", status.as_str()), listener], count as f64);
    }
    let certificates = config.tls.iter().flat_map(|tls| &tls.certificates);
    let expiries: BTreeMap<_, _> =
        certificates.map(|c| (c.cert.to_string_lossy(), c.expires)).collect();
    for (file, expires) in expiries {
        out.add(&EXPIRY, &[("certificate", &file), listener], expires as f64);
    }
}

fn add_process(out: &mut Exposition, process: &Process) {
    let reloads = process.reloads.borrow();
    out.add(&RELOADS, &[("result", "success")], reloads.successes as f64);
    out.add(&RELOADS, &[("result", "failure")], reloads.failures as f64);
    out.add(&LAST_RELOAD, &[], reloads.last.as_ref().is_none_or(|last| last.successful).into());
    for (worker, load) in process.loads.iter().enumerate() {
        out.add(&WORKER_CONNECTIONS, &[("worker", &worker.to_string())], load.load(Relaxed) as f64);
    }
    for (name, failures) in process.sources.dns_failures() {
        out.add(&DNS_FAILURES, &[("name", &name)], failures as f64);
    }
    for (service, failures) in process.sources.kubernetes_failures() {
        out.add(&KUBERNETES_FAILURES, &[("service", &service)], failures as f64);
    }
    out.add(&LOG_DROPPED, &[("log", "access")], ACCESS_LINES_DROPPED.load(Relaxed) as f64);
    out.add(&LOG_DROPPED, &[("log", "diagnostic")], DIAGNOSTIC_LINES_DROPPED.load(Relaxed) as f64);
    for (http2::ErrorLabels { peer, scope, code }, count) in http2::errors() {
        out.add(&HTTP2_ERRORS, &[("code", code), ("peer", peer), ("scope", scope)], count as f64);
    }
    let (buffered, times_full) = proxy::buffer_use();
    out.add(&BUFFERED, &[], buffered as f64);
    out.add(&BUFFERS_FULL, &[], times_full as f64);
    out.add(&PANICS, &[], crate::runtime::supervision::PANICS.load(Relaxed) as f64);
    out.add(&BUILD, &[("version", env!("CARGO_PKG_VERSION"))], 1.0);
}

#[cfg(target_os = "linux")]
fn system_metrics() -> Vec<prometheus::proto::MetricFamily> {
    use prometheus::core::Collector;
    prometheus::process_collector::ProcessCollector::for_self().collect()
}

#[cfg(not(target_os = "linux"))]
fn system_metrics() -> Vec<prometheus::proto::MetricFamily> {
    Vec::new()
}
