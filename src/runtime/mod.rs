//! What every part of the process uses: the clock, log output and the supervision of tasks.

pub mod clock;
pub mod line_writer;
pub mod overlap;
pub mod supervision;
pub mod throttle;
