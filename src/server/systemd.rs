//! What systemd is told, as sd_notify(3) describes it. Without systemd it does nothing.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use sd_notify::NotifyState;
use socket2::{Domain, SockAddr, Socket, Type};
use tracing::warn;

use super::workers::Workers;
use crate::net::Task;

/// Time for the work that is left after the last request.
const STOP_MARGIN: Duration = Duration::from_secs(5);

/// Only the service's main process speaks for it. During an upgrade there are others.
static IS_MAIN_PROCESS: AtomicBool = AtomicBool::new(false);

pub(crate) fn set_main_process(is_main: bool) {
    IS_MAIN_PROCESS.store(is_main, Relaxed);
}

/// This is the last that systemd hears from this process.
pub(crate) fn hand_over_to(pid: u32) {
    notify(&[NotifyState::MainPid(pid)]);
    set_main_process(false);
}

pub(crate) fn ready(status: &str) {
    notify(&[NotifyState::Ready, NotifyState::Status(status)]);
}

pub(crate) fn reloading() {
    if let Ok(now) = NotifyState::monotonic_usec_now() {
        notify(&[NotifyState::Reloading, now]);
    }
}

/// Asks for all of `shutdown_timeout`, which may be longer than the unit's own limit.
pub(crate) fn stopping(shutdown_timeout: Duration) {
    let extension = format!("EXTEND_TIMEOUT_USEC={}", (shutdown_timeout + STOP_MARGIN).as_micros());
    notify(&[NotifyState::Stopping, NotifyState::Custom(&extension)]);
}

/// Under `WatchdogSec`, sends keep-alive messages for as long as every worker responds.
pub(crate) fn feed_watchdog(workers: Workers) -> Option<Task> {
    let limit = sd_notify::watchdog_enabled()?;
    Some(Task::spawn(async move {
        loop {
            workers.ping_all().await;
            notify(&[NotifyState::Watchdog]);
            tokio::time::sleep(limit / 3).await;
        }
    }))
}

fn notify(states: &[NotifyState]) {
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET") else { return };
    if !IS_MAIN_PROCESS.load(Relaxed) {
        return;
    }
    let message: String = states.iter().map(|state| format!("{state}\n")).collect();
    if let Err(error) = send(socket.into_vec(), &message) {
        warn!("cannot notify systemd: {error}");
    }
}

/// The sd-notify crate would take an abstract socket's name, which starts with `@`, for a path.
fn send(mut address: Vec<u8>, message: &str) -> io::Result<usize> {
    if let Some(first @ b'@') = address.first_mut() {
        *first = 0;
    }
    let address = SockAddr::unix(OsStr::from_bytes(&address))?;
    Socket::new(Domain::UNIX, Type::DGRAM, None)?.send_to(message.as_bytes(), &address)
}
