//! The commands, their flags and their exit codes.

use super::*;

const COMMANDS: [&str; 8] =
    ["run", "demo", "check", "locate", "explain", "plan", "completions", "man"];
const LINES: [&str; 14] = [
    "--version",
    "nonsense",
    "check --nonsense",
    "check --config good.toml --log-level debug --log-format json",
    "check broken.toml",
    "check missing.toml",
    "run broken.toml",
    "run --watch --config missing.toml",
    "locate --config broken.toml alice",
    "locate --config good.toml --pool missing alice",
    "explain --config broken.toml example.com/",
    "plan good.toml broken.toml",
    "plan good.toml good.toml",
    "completions bash",
];

#[tokio::test]
async fn every_flag_is_there_and_every_exit_code_is_the_same() {
    for release in releases_from("0.2.0") {
        let (directory, mut facts) = (TempDir::new().unwrap(), Facts::default());
        let directory = directory.path();
        fs::copy(data(release).join("ringway.toml"), directory.join("good.toml")).unwrap();
        fs::write(directory.join("broken.toml"), "[pool.web]\nupstreams = 1\n").unwrap();
        for command in COMMANDS {
            let help = output(directory, &format!("{command} --help")).await;
            for line in help.lines() {
                let words = line.split([' ', ',']).filter(|word| !word.is_empty());
                let flags = words.take_while(|word| word.starts_with('-'));
                flags.for_each(|flag| facts.add(format!("{command} has {flag}")));
            }
        }
        for line in LINES {
            let ended =
                output_of(program().args(line.split(' ')).current_dir(directory), b"").await;
            facts.add(format!("{line} exits with {}", ended.status.code().unwrap()));
        }
        facts.assert_cover(release, "commands.txt");
    }
}
