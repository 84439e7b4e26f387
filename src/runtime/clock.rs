//! Time in the forms that fit in an atomic, a JSON document or a header.

use std::cell::RefCell;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use http::HeaderValue;
use tokio::time::Instant;

static START: LazyLock<Instant> = LazyLock::new(Instant::now);

/// Counts from the first call, which a server makes as it starts.
pub(crate) fn uptime() -> Duration {
    START.elapsed()
}

/// [`micros`] in milliseconds. It is never 0, which can therefore mean "never".
pub(crate) fn millis(instant: Instant) -> u64 {
    micros(instant) / 1000
}

/// `instant` in microseconds since 1,000 days before the process started. The offset leaves room
/// for the times of held keys that are older than the process.
pub(crate) fn micros(instant: Instant) -> u64 {
    let uptime = instant.saturating_duration_since(*START);
    (uptime.as_secs() + 1_000 * 24 * 3600) * 1_000_000 + u64::from(uptime.subsec_micros())
}

pub(crate) fn micros_now() -> u64 {
    micros(Instant::now())
}

/// Milliseconds since 1970.
pub(crate) fn unix_millis() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

/// Seconds since 1970.
pub(crate) fn unix_time() -> f64 {
    unix_millis() as f64 / 1e3
}

/// Now, as the value of `Date`.
pub(crate) fn http_date() -> HeaderValue {
    thread_local! {
        static LAST: RefCell<Option<(u64, HeaderValue)>> = const { RefCell::new(None) };
    }
    let now = SystemTime::now();
    let second = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
    LAST.with_borrow_mut(|last| {
        last.take_if(|(made, _)| *made != second);
        let make = || httpdate::fmt_http_date(now).try_into().expect("a date prints as ASCII");
        last.get_or_insert_with(|| (second, make())).1.clone()
    })
}
