//! What every part of the process uses: the clock, log output and the supervision of tasks.

pub(crate) mod clock;
pub(crate) mod line_writer;
pub(crate) mod overlap;
pub(crate) mod supervision;
pub(crate) mod throttle;
