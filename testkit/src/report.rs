//! For the drill and the soak: measurements, Markdown tables, and the goals that Ringway missed.

use std::fmt::Display;
use std::process::ExitCode;
use std::time::Duration;

use crate::Ringway;

#[derive(Default)]
pub struct Report {
    missed: Vec<String>,
}

impl Report {
    pub fn table(&self, title: &str, columns: &[&str]) {
        println!("\n### {title}\n\n| {} |\n{}|", columns.join(" | "), "|---".repeat(columns.len()));
    }

    pub fn row(&self, cells: &[&dyn Display]) {
        let cells: Vec<String> = cells.iter().map(ToString::to_string).collect();
        println!("| {} |", cells.join(" | "));
    }

    pub fn require(&mut self, is_met: bool, goal: &str) {
        if !is_met {
            self.missed.push(goal.to_owned());
        }
    }

    pub fn verdict(self) -> ExitCode {
        if self.missed.is_empty() {
            eprintln!("\nRingway met every goal.");
            return ExitCode::SUCCESS;
        }
        self.missed.iter().for_each(|goal| eprintln!("missed: {goal}"));
        ExitCode::FAILURE
    }
}

pub fn yes_or_no(is_so: bool) -> &'static str {
    if is_so { "yes" } else { "no" }
}

/// How many keys or clients have another upstream `after` than `before`.
pub fn moved(before: &[String], after: &[String]) -> usize {
    before.iter().zip(after).filter(|(old, new)| old != new).count()
}

/// What a running Ringway holds.
pub struct Footprint {
    pub memory_mib: f64,
    pub descriptors: f64,
    pub series: usize,
}

impl Footprint {
    /// The least of several scrapes, since a health check holds a descriptor for a moment.
    pub async fn at_rest(ringway: &Ringway) -> Self {
        let mut least = Self { memory_mib: f64::MAX, descriptors: f64::MAX, series: 0 };
        for _ in 0..10 {
            tokio::time::sleep(Duration::from_millis(150)).await;
            let metrics = ringway.metrics().await;
            let [memory, descriptors] = ["process_resident_memory_bytes", "process_open_fds"]
                .map(|name| *metrics.values(name, &[]).first().expect(name));
            least.memory_mib = least.memory_mib.min(memory / f64::from(1 << 20));
            least.descriptors = least.descriptors.min(descriptors);
            least.series = metrics.0.lines().filter(|line| !line.starts_with('#')).count();
        }
        least
    }
}
