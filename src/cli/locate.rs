//! `ringway locate`.

use std::ffi::OsString;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::common::Error;
use super::keys::Keys;
use super::offline;
use crate::admin::KeyLocation;
use crate::config::{Balance, Config, Pool};
use crate::pool::PoolSnapshot;

const EXAMPLES: &str = "\
Every upstream is taken to be up. For the live ring, ask the admin listener's /api/locate.

Examples:
  ringway locate alice bob
  ringway locate --config /etc/ringway --pool web --json < keys.txt";

/// Name each key's upstream
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// A directory of *.toml, or one file [default: conf]
    #[arg(long)]
    config: Option<PathBuf>,
    /// The pool, if there are several
    #[arg(long)]
    pool: Option<String>,
    /// Print a JSON object a line, with each key's fallbacks
    #[arg(long)]
    json: bool,
    /// The keys; without any, one a line from standard input
    #[arg(value_name = "KEY")]
    keys: Vec<OsString>,
}

impl Args {
    pub(super) fn run(self) -> Result<(), Error> {
        if self.keys.iter().any(|key| key.is_empty()) {
            return Err(Error::Usage(
                "a key cannot be empty: `missing_key` places such a request".into(),
            ));
        }
        let config = Config::load(self.config_path()?).map_err(Error::Config)?;
        let pool = self.chosen_pool(&config)?;
        if pool.balance != Balance::Hash {
            let (name, balance) = (&pool.name, pool.balance.name());
            return Err(Error::Failed(format!(
                "pool {name} has no key to hash: it places requests by {balance}"
            )));
        }
        let snapshot = offline::snapshot(&config, pool)?;
        if snapshot.nodes.is_empty() {
            let cause = "every upstream is draining or has weight 0";
            return Err(Error::Failed(format!(
                "no key has an owner in pool {}: {cause}",
                pool.name
            )));
        }

        let mut out = BufWriter::with_capacity(64 << 10, io::stdout().lock());
        for key in &self.keys {
            self.print(&mut out, &snapshot, key.as_encoded_bytes())?;
        }
        if self.keys.is_empty() {
            let mut keys = Keys::new(io::stdin().lock(), "standard input");
            while let Some(key) = keys.next()? {
                self.print(&mut out, &snapshot, key)?;
                // Someone who types keys, or a program that asks for one, sees each answer.
                if keys.is_drained() {
                    out.flush()?;
                }
            }
        }
        Ok(out.flush()?)
    }

    /// A first key that names a configuration was most likely meant as one.
    fn config_path(&self) -> Result<&Path, Error> {
        let usual = Path::new("conf");
        let is_config = |path: &&Path| match path.extension() {
            Some(extension) if extension == "toml" => path.is_file(),
            _ => path.is_dir() && !usual.exists(),
        };
        match (&self.config, self.keys.first().map(Path::new).filter(is_config)) {
            (Some(given), _) => Ok(given),
            (None, None) => Ok(usual),
            (None, Some(meant)) => {
                let words: Vec<_> = self.keys.iter().map(|key| key.to_string_lossy()).collect();
                Err(Error::Usage(format!(
                    "{} would be taken for a key; did you mean `ringway locate --config {}`?",
                    meant.display(),
                    words.join(" ")
                )))
            }
        }
    }

    fn chosen_pool<'a>(&self, config: &'a Config) -> Result<&'a Arc<Pool>, Error> {
        let names = || config.pools.iter().map(|pool| &*pool.name).collect::<Vec<_>>().join(", ");
        match (&self.pool, &config.pools[..]) {
            (_, []) => Err(Error::Failed("this configuration has no pool".into())),
            (None, [only]) => Ok(only),
            (None, _) => Err(Error::Usage(format!("add --pool with one of: {}", names()))),
            (Some(name), _) => config.pool(name).ok_or_else(|| {
                Error::Failed(format!("there is no pool {name:?}; use one of: {}", names()))
            }),
        }
    }

    fn print(&self, out: &mut impl Write, pool: &PoolSnapshot, key: &[u8]) -> io::Result<()> {
        if self.json {
            serde_json::to_writer(&mut *out, &KeyLocation::new(pool, key))?;
        } else {
            let owner = pool.ring.owner(key).unwrap_or_default().as_bytes();
            [key, b"\t", owner].iter().try_for_each(|part| out.write_all(part))?;
        }
        out.write_all(b"\n")
    }
}
