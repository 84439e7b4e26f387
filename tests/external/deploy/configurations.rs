//! The Ringway configurations in `deploy/`.

use std::fs;

use tempfile::TempDir;
use testkit::{empty_nameserver, run};

use super::tool::{files, shipped};

#[tokio::test]
async fn every_configuration_passes_the_check() {
    let server = format!("[server]\n{}\n", empty_nameserver().await);
    let (directory, configurations) = (TempDir::new().unwrap(), files(&shipped(""), "toml"));
    assert!(!configurations.is_empty());
    for file in configurations {
        let text = fs::read_to_string(&file).unwrap();
        let text = match text.contains("[server]\n") {
            true => text.replace("[server]\n", &server),
            false => text + &server,
        };
        fs::write(directory.path().join("ringway.toml"), text).unwrap();
        let output = run(directory.path(), &["check", "."], b"").await;
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{}: {errors}", file.display());
    }
}
