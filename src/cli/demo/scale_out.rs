//! The files and the steps with which the demo gets a fourth backend.

use std::fs::{self, DirBuilder};
use std::net::SocketAddr;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::{env, io, process};

const POOL: &str = "[pool.web]\n";
const HOLD: &str = "on_move = \"hold\"\nhold_for = \"1m\"\n";
const STATE_DIR: &str = "\n[server]\nstate_dir = \"state\"\n";
const END_OF_UPSTREAMS: &str = "\n]\n";

/// A temporary directory, which is removed when this is dropped.
pub(crate) struct ScaleOut(PathBuf);

impl ScaleOut {
    pub(crate) fn prepare(served: &str, fourth: SocketAddr) -> io::Result<Self> {
        let directory = env::temp_dir().join(format!("ringway-demo-{:08x}", fastrand::u32(..)));
        DirBuilder::new().mode(0o700).create(&directory)?;
        let files = Self(directory);
        let served = &format!("{served}{STATE_DIR}");
        let hold = served.replacen(POOL, &format!("{POOL}{HOLD}"), 1);
        let entry = format!("\n  {{ name = \"d\", address = \"{fourth}\" }},{END_OF_UPSTREAMS}");
        fs::write(files.served_file(), served)?;
        fs::write(files.0.join("four.toml"), hold.replacen(END_OF_UPSTREAMS, &entry, 1))?;
        fs::write(files.0.join("hold.toml"), hold)?;
        Ok(files)
    }

    pub(crate) fn served_file(&self) -> PathBuf {
        self.0.join("ringway.toml")
    }

    pub(crate) fn guide(&self, proxy: SocketAddr) -> String {
        let program = quoted(&env::current_exe().unwrap_or_else(|_| "ringway".into()));
        let reload = format!("ringway.toml && kill -HUP {} && sleep 1", process::id());
        let (directory, ask_everyone) = (quoted(&self.0), super::ask_everyone(proxy));
        format!(
            "\
Now scale out. Ask what a fourth backend, d, would take; alice and dave are among those keys:
  cd {directory} && {program} plan hold.toml four.toml

Reload with on_move = \"hold\", and put alice to work:
  cp hold.toml {reload} && curl -s -H \"X-User-Id: alice\" http://{proxy}/

Add d. dave moves there as planned, but alice stays until she has been quiet for a minute:
  cp four.toml {reload} && {ask_everyone}

Drain d for a deploy. Its users move over 3 seconds, and the command returns when none is left:
  {program} drain d --config ringway.toml --within 3s --wait && {program} status --config ringway.toml

"
        )
    }
}

impl Drop for ScaleOut {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

/// Quotes a path for a shell.
fn quoted(path: &Path) -> String {
    format!("'{}'", path.to_string_lossy().replace('\'', r"'\''"))
}
