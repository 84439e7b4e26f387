//! Help, exit status, `check`'s output and logging.

use std::process::Stdio;

use serde_json::Value;
use testkit::{Port, binary, config, soon};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;

use super::*;

#[tokio::test]
async fn help_version_completions_and_man_page_go_to_standard_output() {
    let version = concat!("ringway ", env!("CARGO_PKG_VERSION"));
    let cases: [(&[&str], &str); 6] = [
        (&["--help"], "Examples:"),
        (&["plan", "--help"], "Examples:"),
        (&["--version"], version),
        (&["completions", "bash"], "complete -F"),
        (&["completions", "zsh"], "#compdef ringway"),
        (&["man"], ".TH ringway 1"),
    ];
    for (args, expected) in cases {
        let outcome = ringway(Path::new("/"), args).await;
        assert_eq!((outcome.code, outcome.stderr.as_str()), (0, ""));
        assert!(outcome.stdout.contains(expected) && !outcome.stdout.contains('\x1b'), "{args:?}");
    }
}

#[tokio::test]
async fn wrong_usage_exits_with_two() {
    let cases: [&[&str]; 5] =
        [&[], &["serve"], &["plan", "one"], &["check", "--x"], &["check", "--log-level", "loud"]];
    for args in cases {
        let outcome = ringway(Path::new("/"), args).await;
        assert_eq!((outcome.code, outcome.stdout.as_str()), (2, ""), "{args:?}");
        assert!(outcome.stderr.contains("--help"), "{}", outcome.stderr);
    }
}

#[tokio::test]
async fn check_prints_weights_and_key_shares_without_connecting() {
    let port = Port::reserve();
    let listener = port.listen(8).into_std().unwrap();
    let vectors: Value =
        serde_json::from_str(include_str!("../../data/placement-vectors.json")).unwrap();
    let weights = vectors["weights"].as_object().unwrap();
    let entry = |(name, weight)| {
        format!("{{ name = \"{name}\", address = \"{}\", weight = {weight} }}", port.address)
    };
    let entries: Vec<String> = weights.iter().map(entry).collect();
    let outcome = check(format!("{LISTENER}[pool.web]\nupstreams = [{}]", entries.join(","))).await;
    for (name, weight) in weights {
        let row = outcome.stdout.lines().find(|line| line.trim().starts_with(name)).unwrap();
        let share = format!("{:.2}%", vectors["key_share"]["ring"][name].as_f64().unwrap() * 100.0);
        assert_eq!(row.split_whitespace().collect::<Vec<_>>()[2..4], [weight.to_string(), share]);
    }
    assert!(!outcome.stdout.contains("balanced"));
    assert_eq!(listener.accept().unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
}

#[tokio::test]
async fn check_suggests_balanced_for_a_skewed_pool() {
    let addresses: Vec<String> = (1..=100).map(|port| format!("127.0.0.1:{port}")).collect();
    let pool = format!("{LISTENER}[pool.web]\nupstreams = {addresses:?}\n");
    assert!(check(&pool).await.stdout.contains("placement = \"balanced\" would even this out"));
    let balanced = check(pool + "placement = \"balanced\"").await;
    balanced.assert_valid();
    assert!(!balanced.stdout.contains("Skewed"));
}

#[tokio::test]
async fn log_level_and_format_come_from_a_flag_or_the_environment() {
    // The admin listener logs at info level, and then the dead upstream at warn level.
    let port = Port::reserve();
    let text = config("", &format!("upstreams = [\"{}\"]", port.address));
    let first_line = async |args: &[&str], variables: &[(&str, &str)]| {
        let directory = with_files(&[("a.toml", &text)]);
        let mut command = Command::new(binary());
        command.arg("run").args(args).envs(variables.iter().copied()).current_dir(&directory);
        let mut child = command.stderr(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
        let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
        soon("a log line", lines.next_line()).await.unwrap().unwrap()
    };
    let plain = first_line(&[], &[]).await;
    assert!(plain.contains(" INFO admin listening") && !plain.contains('\x1b'), "{plain}");

    let variables = |level, format| [("RINGWAY_LOG_LEVEL", level), ("RINGWAY_LOG_FORMAT", format)];
    let flags = ["--log-level", "warn", "--log-format", "json"];
    let by_flag = first_line(&flags, &variables("info", "text")).await;
    let by_variable = first_line(&[], &variables("Warn", "JSON")).await;
    for line in [by_flag, by_variable] {
        assert_eq!(serde_json::from_str::<Value>(&line).unwrap()["level"], "WARN");
    }
}
