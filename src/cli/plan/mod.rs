//! `ringway plan`.

mod report;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Serialize;

use super::keys::Keys;
use super::{Error, offline};
use crate::config::{Balance, Config, OnMove};
use crate::diff::{self, Effect};
use crate::pool::{self, PoolSnapshot};
use crate::ring::movement::{Movement, OwnerCounts, least_movement};
use crate::ring::{Placement, Ring};

const EXAMPLES: &str = "\
Every upstream is taken to be up.

Examples:
  ringway plan /etc/ringway ./conf
  ringway plan old.toml new.toml --keys users.txt --json";

/// Say which share of the keys a change would move, from where to where
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, allow_missing_positional = true)]
pub struct Args {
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

#[derive(Serialize)]
struct Plan {
    pools: BTreeMap<String, PoolPlan>,
    /// The number of keys that `--keys` gave.
    #[serde(skip_serializing_if = "Option::is_none")]
    keys: Option<u64>,
    /// The changes to listeners, routes and `[server]` that send requests elsewhere, in words.
    notes: Vec<String>,
}

#[derive(Serialize)]
struct PoolPlan {
    status: Status,
    #[serde(flatten)]
    movement: Movement,
    /// What has to move if every upstream is to own exactly its weight's share.
    minimum: f64,
    /// Whether the key's first source differs.
    key_changed: bool,
    /// Whether it hashes keys neither before nor after, so that its shares are of requests.
    #[serde(skip)]
    is_keyless: bool,
    /// Whether something other than its ring sends requests elsewhere.
    #[serde(skip)]
    is_redirected: bool,
    /// The settings that differ, in words.
    notes: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Status {
    Added,
    Removed,
    Kept,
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

impl PoolPlan {
    fn new(
        old: Option<&Arc<PoolSnapshot>>,
        new: Option<&Arc<PoolSnapshot>>,
        mut movement: Movement,
    ) -> Self {
        let hashes = |pool: &Arc<PoolSnapshot>| pool.config().balance == Balance::Hash;
        let is_keyless = !old.into_iter().chain(new).any(hashes);
        for (pool, shares) in [(old, &mut movement.before), (new, &mut movement.after)] {
            pool.filter(|pool| !hashes(pool))
                .into_iter()
                .for_each(|pool| *shares = pool.key_shares.clone());
        }
        if is_keyless {
            (movement.moved, movement.flows, movement.exact) = (0.0, Vec::new(), true);
        }
        let (Some(old), Some(new)) = (old, new) else {
            // A new pool had no keys to move, and a removed one loses them all.
            let (status, moved) =
                if new.is_some() { (Status::Added, 0.0) } else { (Status::Removed, 1.0) };
            movement.moved = moved;
            return Self {
                status,
                movement,
                minimum: moved,
                key_changed: false,
                is_keyless,
                is_redirected: false,
                notes: Vec::new(),
            };
        };
        let least = least_movement(&old.target_shares, &new.target_shares);
        let minimum = if is_keyless { 0.0 } else { least };
        let addresses = pool::address_changes(old, new);
        let (old, new) = (old.config(), new.config());
        let key_changed = diff::reshuffles_keys(old, new);
        let fallback_changed = old.key != new.key || old.missing_key != new.missing_key;
        if key_changed {
            movement = Movement::reshuffled(movement.before, movement.after);
        }
        let settings = diff::pool_changes(old, new);
        let is_redirected = !addresses.is_empty()
            || settings.iter().any(|change| change.new.effect == Effect::Always);
        let mut notes: Vec<String> =
            settings.iter().map(ToString::to_string).chain(addresses).collect();
        if fallback_changed && !key_changed && !is_keyless {
            movement.exact = false;
            notes.push(
                "requests without the key's first source may be reshuffled; they are not counted"
                    .into(),
            );
        }
        match new.holding.on_move {
            OnMove::Follow | OnMove::Close if old.holding.on_move == OnMove::Hold => notes.push(
                "held keys are forgotten, so each goes to its owner at once; they are not counted".into(),
            ),
            _ if movement.moved == 0.0 => {}
            OnMove::Hold => notes.push(format!(
                "held keys move only once they have been unused for {}, or if their upstream is removed",
                humantime::format_duration(new.holding.hold_for)
            )),
            OnMove::Close => notes.push("the open streams of the keys that move are closed".into()),
            OnMove::Follow => {}
        }
        Self {
            status: Status::Kept,
            movement,
            minimum,
            key_changed,
            is_keyless,
            is_redirected,
            notes,
        }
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
