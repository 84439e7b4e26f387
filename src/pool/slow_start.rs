//! Slow start: an upstream that joins a ring gains its points in equal steps.

use std::time::Duration;

use tokio::time::Instant;

const STEPS: u32 = 20;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Ramp {
    began: Instant,
    step: u32,
}

impl Ramp {
    pub(super) fn begin(now: Instant) -> Self {
        Self { began: now, step: 1 }
    }

    /// The ramp at `now`, or `None` once `length` has passed. A reload that makes `length` longer
    /// takes no step back.
    pub(super) fn advance(self, now: Instant, length: Duration) -> Option<Self> {
        let due = 1 + (now - self.began).as_nanos() * u128::from(STEPS - 1) / length.as_nanos();
        (due < STEPS.into()).then(|| Self { step: self.step.max(due as u32), ..self })
    }

    /// The fraction of its points that the upstream has so far.
    pub(crate) fn fraction(self) -> f64 {
        f64::from(self.step) / f64::from(STEPS)
    }

    /// The extra millisecond covers rounding, so that the step is due when the timer fires.
    pub(super) fn next_step(self, length: Duration) -> Instant {
        self.began + length / (STEPS - 1) * self.step + Duration::from_millis(1)
    }
}
