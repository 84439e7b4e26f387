//! `ringway plan`.

mod outcome;
mod report;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use outcome::{Plan, PoolPlan};

use super::common::Error;
use super::keys::Keys;
use super::offline;
use crate::config::Config;
use crate::diff;
use crate::pool::PoolSnapshot;
use crate::ring::movement::{Movement, OwnerCounts};
use crate::ring::{Placement, Ring};

const EXAMPLES: &str = "\
Every upstream is taken to be up.

Examples:
  ringway plan /etc/ringway ./conf
  ringway plan old.toml new.toml --keys users.txt --json";

/// Say which share of the keys a change would move, from where to where
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, allow_missing_positional = true)]
pub(crate) struct Args {
    /// The configuration in use: a directory of *.toml, or one file
    #[arg(required_unless_present = "config")]
    old: Option<PathBuf>,
    /// The configuration to change to
    new: PathBuf,
    /// The same as OLD
    #[arg(long, value_name = "OLD", conflicts_with = "old")]
    config: Option<PathBuf>,
    /// Report on the keys in FILE, one a line; - is standard input
    #[arg(long, value_name = "FILE")]
    keys: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

type Pools = BTreeMap<String, Arc<PoolSnapshot>>;

impl Args {
    pub(super) fn run(self) -> Result<(), Error> {
        let in_use = self.old.or(self.config).unwrap_or_default();
        let old = Config::load(&in_use).map_err(Error::Config)?;
        let new = Config::load(&self.new).map_err(Error::Config)?;
        let notes = diff::routing_changes(&old, &new);
        let (old, new) = (pools_of(&old)?, pools_of(&new)?);
        let names: BTreeSet<&String> = old.keys().chain(new.keys()).collect();
        let empty =
            Ring::new::<&str>(Placement::Ring, 1, []).expect("a ring without nodes is valid");
        let ring = |pools, name| Pools::get(pools, name).map_or(&empty, |pool| &*pool.ring);
        let rings = names.iter().map(|&name| (ring(&old, name), ring(&new, name)));

        let (movements, keys) = match &self.keys {
            None => (rings.map(|(old, new)| Movement::between(old, new)).collect(), None),
            Some(path) => {
                let mut tallies: Vec<OwnerCounts> =
                    rings.map(|(old, new)| OwnerCounts::new(old, new)).collect();
                let count = tally_keys(path, &mut tallies)?;
                (tallies.iter().map(OwnerCounts::movement).collect::<Vec<_>>(), Some(count))
            }
        };
        let pools = names.into_iter().zip(movements).map(|(name, movement)| {
            let mut plan = PoolPlan::new(old.get(name), new.get(name), movement);
            plan.is_redirected |= !notes.is_empty();
            (name.clone(), plan)
        });
        let plan = Plan { pools: pools.collect(), keys, notes };

        let mut out = BufWriter::new(io::stdout().lock());
        if self.json {
            serde_json::to_writer(&mut out, &plan).map_err(io::Error::from)?;
            writeln!(out)?;
        } else {
            report::print(&mut out, &plan)?;
        }
        Ok(out.flush()?)
    }
}

fn pools_of(config: &Config) -> Result<Pools, Error> {
    let pools = offline::snapshots(config, &config.pools)?;
    Ok(pools.into_iter().map(|pool| (pool.name().to_owned(), pool)).collect())
}

/// Returns the number of keys.
fn tally_keys(path: &Path, tallies: &mut [OwnerCounts]) -> Result<u64, Error> {
    let name = path.display().to_string();
    let input: Box<dyn Read> = match name.as_str() {
        "-" => Box::new(io::stdin().lock()),
        _ => Box::new(
            File::open(path).map_err(|e| Error::Failed(format!("cannot read {name}: {e}")))?,
        ),
    };
    let (mut keys, mut count) = (Keys::new(input, &name), 0);
    while let Some(key) = keys.next()? {
        tallies.iter_mut().for_each(|tally| tally.add_key(key));
        count += 1;
    }
    match count {
        0 => Err(Error::Failed(format!("{name} has no keys; put one on each line"))),
        count => Ok(count),
    }
}
