//! The Kubernetes manifests and the Compose file against their schemas, and the image's build step.

use std::fs;
use std::process::Command;

use tempfile::TempDir;

use super::tool::{fails, files, shipped, shipped_text, succeeds, swap, tool};

/// The first release that has the `sleep` hook on by default.
const OLDEST_KUBERNETES: &str = "1.30";

fn kubernetes_validator() -> Command {
    let mut command = tool("kubernetes-validate", "the PyPI package kubernetes-validate");
    command.args(["--strict", "--kubernetes-version", OLDEST_KUBERNETES]);
    command
}

fn compose_validator() -> Command {
    let mut command = tool("check-jsonschema", "the PyPI package check-jsonschema");
    command.args(["--builtin-schema", "vendor.compose-spec"]);
    command
}

/// Asserts that `validator` rejects `file` with `key` misspelt.
fn rejects_misspelt(mut validator: Command, file: &str, key: &str) {
    let directory = TempDir::new().unwrap();
    let broken = directory.path().join("broken.yaml");
    fs::write(&broken, swap(&shipped_text(file), key, "misspelt")).unwrap();
    let report = fails(validator.arg(broken));
    assert!(report.contains("misspelt"), "{report}");
}

#[test]
fn every_manifest_is_valid_and_in_the_kustomization() {
    let mut manifests = files(&shipped("kubernetes"), "yaml");
    manifests.retain(|file| !file.ends_with("kustomization.yaml"));
    let report = succeeds(kubernetes_validator().args(&manifests));
    // A kind that it has no schema for is only a warning.
    assert!(report.lines().all(|line| line.starts_with("INFO")), "{report}");

    let kustomization = shipped_text("kubernetes/kustomization.yaml");
    for manifest in manifests {
        let name = manifest.file_name().unwrap().to_str().unwrap();
        assert!(report.contains(name), "{report}");
        assert!(kustomization.contains(&format!("- {name}\n")), "{name} is not applied");
    }
}

#[test]
fn the_kubernetes_validator_rejects_a_broken_manifest() {
    rejects_misspelt(kubernetes_validator(), "kubernetes/deployment.yaml", "readinessProbe");
}

#[test]
fn the_compose_file_is_valid_and_a_broken_one_is_not() {
    succeeds(compose_validator().arg(shipped("docker/compose.yaml")));
    rejects_misspelt(compose_validator(), "docker/compose.yaml", "stop_grace_period");
}

/// No container engine is at hand, so a shell runs the step, with a stand-in for the PGO script.
#[test]
fn the_images_build_step_installs_the_binary_that_its_last_stage_copies() {
    let dockerfile = shipped_text("docker/Dockerfile");
    assert!(dockerfile.contains("COPY --from=build /out/bin/ringway "));
    let step = &dockerfile[dockerfile.find("case \"$PGO\"").unwrap()..];
    let step = step.split("\n\n").next().unwrap().replace("/out/", "out/");
    let directory = TempDir::new().unwrap();
    let script = directory.path().join("deploy/pgo/build");
    // A file that this process has written can be busy, if another test forks meanwhile.
    let source = directory.path().join("source");
    fs::write(&source, "#!/bin/sh\necho \"built $*\" >binary && echo binary\n").unwrap();
    succeeds(Command::new("install").arg("-D").args([&source, &script]));
    let build = |mode: &str| {
        let mut command = Command::new("sh");
        command.args(["-c", &step]).env("PGO", mode).current_dir(&directory);
        command
    };
    for (mode, binary) in [("auto", "built --or-plain\n"), ("true", "built \n")] {
        succeeds(&mut build(mode));
        assert_eq!(fs::read_to_string(directory.path().join("out/bin/ringway")).unwrap(), binary);
    }
    assert!(fails(&mut build("yes")).contains("auto, true or false"));
}
