//! Markdown tables, and the goals that Ringway missed.

use std::fmt::Display;
use std::process::ExitCode;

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
