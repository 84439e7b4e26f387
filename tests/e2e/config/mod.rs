//! Configuration files and the command line.

mod command_line;
mod demo;
mod files;
mod forgiving;
mod refused;
mod schema;

use std::fs;
use std::path::Path;

use tempfile::TempDir;
use testkit::run;

const LISTENER: &str = "[[listener]]\naddress = \"127.0.0.1:0\"\n";
const POOL: &str = "[pool.web]\nupstreams = [\"127.0.0.1:9001\"]\n";

struct Outcome {
    code: i32,
    stdout: String,
    stderr: String,
}

async fn ringway(directory: &Path, args: &[&str]) -> Outcome {
    let output = run(directory, args, b"").await;
    Outcome {
        code: output.status.code().unwrap(),
        stdout: String::from_utf8(output.stdout).unwrap(),
        stderr: String::from_utf8(output.stderr).unwrap(),
    }
}

/// A directory whose `conf` has these files.
fn with_files<T: AsRef<[u8]>>(files: &[(&str, T)]) -> TempDir {
    let directory = TempDir::new().unwrap();
    fs::create_dir(directory.path().join("conf")).unwrap();
    for (name, content) in files {
        let path = directory.path().join("conf").join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }
    directory
}

/// Checks a configuration of the one file `conf/a.toml`.
async fn check(content: impl AsRef<[u8]>) -> Outcome {
    ringway(with_files(&[("a.toml", content)]).path(), &["check"]).await
}

impl Outcome {
    #[track_caller]
    fn assert_valid(&self) {
        assert_eq!(self.code, 0, "{}", self.stderr);
    }

    #[track_caller]
    fn assert_refused(&self, phrases: &[&str]) {
        assert_eq!((self.code, self.stdout.as_str()), (1, ""), "expected {phrases:?}");
        for phrase in phrases {
            assert!(self.stderr.contains(phrase), "no {phrase:?} in:\n{}", self.stderr);
        }
    }
}
