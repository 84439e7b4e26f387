//! An upstream's health as a state machine. It has no clock, no lock and no socket.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::config::HealthCheck;

/// A first ejection lasts this many check intervals.
const FIRST_EJECTION_INTERVALS: u32 = 5;
/// An ejection that closely follows another lasts twice as long, up to this many times the first.
const MAX_EJECTION_FACTOR: u32 = 32;

/// Each count is of checks in a row.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) enum Health {
    #[default]
    Unchecked,
    Up {
        failed_checks: u32,
        /// The last check timed out, but did not count because requests were being answered.
        timeout_excused: bool,
        last_ejection: Option<Ejection>,
    },
    /// Its checks pass, but its responses met `eject_on`.
    Ejected {
        since: Instant,
        ejection: Ejection,
        failed_checks: u32,
        /// Only those after the ejection's end count.
        passed_checks: u32,
    },
    Down {
        outage: Outage,
        passed_checks: u32,
        last_ejection: Option<Ejection>,
    },
}

/// An unbroken time in which an upstream is not up.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Outage {
    pub since: Instant,
    /// The last sign of it was a refused connection, so its process has probably ended. After any
    /// other failure the process may still be running, with its sessions.
    pub refuses_connections: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Ejection {
    pub length: Duration,
    ends: Instant,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum HealthSignal {
    CheckPassed,
    CheckFailed {
        refused: bool,
    },
    /// If requests were answered meanwhile, the check may only have been queued behind them.
    CheckTimedOut {
        requests_answered: bool,
    },
    /// Several requests in a row could not connect.
    ConnectsFailed {
        refused: bool,
    },
    /// Several requests in a row met `eject_on`.
    RequestsFailed,
    /// The pool has no other upstream left, or no longer has `eject_on`.
    EjectionLifted,
}

impl Health {
    /// The one transition function.
    pub(crate) fn after(
        self,
        observation: HealthSignal,
        settings: &HealthCheck,
        now: Instant,
    ) -> Self {
        use HealthSignal::*;
        match (self, observation) {
            (_, CheckPassed) => self.after_passed_check(settings, now),
            (Self::Up { last_ejection, .. }, CheckTimedOut { requests_answered: true }) => {
                Self::Up { failed_checks: 0, timeout_excused: true, last_ejection }
            }
            // The responses that excused the check before were the last ones, so it counts too.
            (Self::Up { timeout_excused: true, .. }, CheckTimedOut { .. }) => {
                self.after_failed_checks(2, false, settings, now)
            }
            (_, CheckTimedOut { .. }) => self.after_failed_checks(1, false, settings, now),
            (_, CheckFailed { refused }) => self.after_failed_checks(1, refused, settings, now),
            (Self::Up { .. }, ConnectsFailed { refused }) => self.down(refused, now),
            (Self::Up { last_ejection, .. }, RequestsFailed) => {
                Self::ejected(now, Ejection::following(last_ejection, settings, now))
            }
            (Self::Ejected { ejection, failed_checks, .. }, EjectionLifted) => {
                let last_ejection = Some(Ejection { ends: ejection.ends.min(now), ..ejection });
                Self::Up { failed_checks, timeout_excused: false, last_ejection }
            }
            (_, ConnectsFailed { .. } | RequestsFailed | EjectionLifted) => self,
        }
    }

    pub(crate) fn is_up(self) -> bool {
        matches!(self, Self::Up { .. })
    }

    pub(crate) fn is_ejected(self) -> bool {
        matches!(self, Self::Ejected { .. })
    }

    pub(crate) fn outage(self) -> Option<Outage> {
        match self {
            Self::Unchecked | Self::Up { .. } => None,
            Self::Ejected { since, .. } => Some(Outage { since, refuses_connections: false }),
            Self::Down { outage, .. } => Some(outage),
        }
    }

    fn after_passed_check(self, settings: &HealthCheck, now: Instant) -> Self {
        let last_ejection = self.last_ejection();
        let running_ejection = last_ejection.filter(|ejection| now < ejection.ends);
        match (self, running_ejection) {
            (Self::Down { outage, passed_checks, .. }, _) if passed_checks + 1 < settings.rise => {
                let outage = Outage { refuses_connections: false, ..outage };
                Self::Down { outage, passed_checks: passed_checks + 1, last_ejection }
            }
            (
                Self::Down { outage: Outage { since, .. }, .. } | Self::Ejected { since, .. },
                Some(ejection),
            ) => Self::ejected(since, ejection),
            (Self::Ejected { since, ejection, passed_checks, .. }, None)
                if passed_checks + 1 < settings.rise =>
            {
                let passed_checks = passed_checks + 1;
                Self::Ejected { since, ejection, failed_checks: 0, passed_checks }
            }
            _ => Self::Up { failed_checks: 0, timeout_excused: false, last_ejection },
        }
    }

    fn after_failed_checks(
        self,
        count: u32,
        refused: bool,
        settings: &HealthCheck,
        now: Instant,
    ) -> Self {
        let failed_checks = match self {
            Self::Up { failed_checks, .. } | Self::Ejected { failed_checks, .. } => failed_checks,
            Self::Unchecked | Self::Down { .. } => return self.down(refused, now),
        } + count;
        match self {
            _ if failed_checks >= settings.fall => self.down(refused, now),
            Self::Ejected { since, ejection, .. } => {
                Self::Ejected { since, ejection, failed_checks, passed_checks: 0 }
            }
            _ => {
                let last_ejection = self.last_ejection();
                Self::Up { failed_checks, timeout_excused: false, last_ejection }
            }
        }
    }

    fn down(self, refuses_connections: bool, now: Instant) -> Self {
        let since = self.outage().map_or(now, |outage| outage.since);
        let outage = Outage { since, refuses_connections };
        Self::Down { outage, passed_checks: 0, last_ejection: self.last_ejection() }
    }

    fn ejected(since: Instant, ejection: Ejection) -> Self {
        Self::Ejected { since, ejection, failed_checks: 0, passed_checks: 0 }
    }

    fn last_ejection(self) -> Option<Ejection> {
        match self {
            Self::Unchecked => None,
            Self::Ejected { ejection, .. } => Some(ejection),
            Self::Up { last_ejection, .. } | Self::Down { last_ejection, .. } => last_ejection,
        }
    }
}

impl Ejection {
    fn following(last: Option<Self>, settings: &HealthCheck, now: Instant) -> Self {
        let first = settings.interval * FIRST_EJECTION_INTERVALS;
        let longest = first * MAX_EJECTION_FACTOR;
        let recent = last.filter(|last| now < last.ends + longest);
        let length = recent.map_or(first, |last| (2 * last.length).min(longest));
        Self { length, ends: now + length }
    }
}

/// [`Health`] for another process, which has another clock. Counts of checks begin anew there.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum SavedHealth {
    Up,
    Ejected { lasted: Duration, length: Duration, left: Duration },
    Down { lasted: Duration, refuses_connections: bool },
}

impl Health {
    pub(crate) fn save(self, now: Instant) -> SavedHealth {
        match self {
            Self::Up { .. } => SavedHealth::Up,
            Self::Ejected { since, ejection: Ejection { length, ends }, .. } => {
                SavedHealth::Ejected { lasted: now - since, length, left: ends - now }
            }
            Self::Down { outage: Outage { since, refuses_connections }, .. } => {
                SavedHealth::Down { lasted: now - since, refuses_connections }
            }
            Self::Unchecked => {
                SavedHealth::Down { lasted: Duration::ZERO, refuses_connections: false }
            }
        }
    }
}

impl SavedHealth {
    pub(crate) fn restore(self, now: Instant) -> Health {
        let since = |lasted| now.checked_sub(lasted).unwrap_or(now);
        match self {
            Self::Up => {
                Health::Up { failed_checks: 0, timeout_excused: false, last_ejection: None }
            }
            Self::Ejected { lasted, length, left } => {
                Health::ejected(since(lasted), Ejection { length, ends: now + left })
            }
            Self::Down { lasted, refuses_connections } => {
                let outage = Outage { since: since(lasted), refuses_connections };
                Health::Down { outage, passed_checks: 0, last_ejection: None }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::HealthSignal::*;
    use super::*;

    /// Makes one observation every 2 s, with `fall = 2` and `rise = 2`. Returns the initial of each
    /// state, with R for one that refuses connections, and the second at which its outage began.
    fn states_after(observations: &str) -> (String, Option<u64>) {
        let start = Instant::now();
        let mut health = Health::Unchecked;
        let states = observations.chars().zip(0..).map(|(letter, step)| {
            let observation = match letter {
                '+' => CheckPassed,
                '-' | 'r' => CheckFailed { refused: letter == 'r' },
                't' | 'q' => CheckTimedOut { requests_answered: letter == 'q' },
                'c' => ConnectsFailed { refused: true },
                'e' => RequestsFailed,
                'l' => EjectionLifted,
                _ => panic!("no observation is written {letter}"),
            };
            let now = start + Duration::from_secs(2 * step);
            health = health.after(observation, &HealthCheck::default(), now);
            match health {
                Health::Down { outage, .. } if outage.refuses_connections => 'R',
                Health::Down { .. } | Health::Unchecked => 'D',
                Health::Ejected { .. } => 'E',
                Health::Up { .. } => 'U',
            }
        });
        (states.collect(), health.outage().map(|outage| (outage.since - start).as_secs()))
    }

    #[test]
    fn the_first_check_decides_alone_and_later_ones_need_fall_or_rise_in_a_row() {
        assert_eq!(states_after("+-+--+-++").0, "UUUUDDDDU");
        assert_eq!(states_after("-++").0, "DDU");
    }

    #[test]
    fn an_outage_keeps_its_start_and_refuses_only_while_that_is_the_last_sign() {
        assert_eq!(states_after("+rrtr+"), ("UURDRD".into(), Some(4)));
        assert_eq!(states_after("+c"), ("UR".into(), Some(2)));
        assert_eq!(states_after("+err"), ("UEER".into(), Some(2)));
        assert_eq!(states_after("r++"), ("RDU".into(), None));
    }

    #[test]
    fn a_check_that_queues_behind_requests_counts_only_if_responses_then_stop() {
        assert_eq!(states_after("+qqtqq").0, "UUUDDD");
        assert_eq!(states_after("+tq+t+").0, "UUUUUU");
    }

    #[test]
    fn an_ejection_lasts_five_intervals_and_then_rise_checks_even_if_checks_fail_meanwhile() {
        assert_eq!(states_after("+e++++++").0, "UEEEEEEU");
        assert_eq!(states_after("+e--++++").0, "UEEDDEEU");
    }

    #[test]
    fn lifting_an_ejection_brings_back_only_an_upstream_that_passes_its_checks() {
        assert_eq!(states_after("+el--++").0, "UEUUDDU");
        assert_eq!(states_after("+e--l").0, "UEEDD");
    }

    #[test]
    fn ejections_that_follow_closely_double_up_to_a_limit_and_a_late_one_starts_again() {
        let settings = HealthCheck::default();
        let mut ejection = Ejection::following(None, &settings, Instant::now());
        for seconds in [20, 40, 80, 160, 320, 320] {
            ejection = Ejection::following(Some(ejection), &settings, ejection.ends);
            assert_eq!(ejection.length.as_secs(), seconds);
        }
        let late = Ejection::following(Some(ejection), &settings, ejection.ends + ejection.length);
        assert_eq!(late.length.as_secs(), 10);
    }
}
