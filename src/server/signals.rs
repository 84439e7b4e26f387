//! The signals that the process acts on.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};

pub(crate) struct Signals {
    pub reload: Signal,
    pub upgrade: Signal,
}

impl Signals {
    pub(crate) fn new() -> io::Result<Self> {
        let reload = signal(SignalKind::hangup())?;
        let upgrade = signal(SignalKind::user_defined2())?;
        // With a handler, a write past a limit on file sizes fails instead of ending the process.
        drop(signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?);
        Ok(Self { reload, upgrade })
    }
}

pub(crate) struct StopSignals([Signal; 2]);

impl StopSignals {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    pub(crate) async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}
