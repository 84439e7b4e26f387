//! `ringway check`.

use std::io::{self, BufWriter, Write};

use super::common::{ConfigPath, Error, print_diagnostic};
use super::offline;
use humantime::format_duration;

use super::table::{self, bar, percent, row};
use crate::config::{Balance, OnMove, Pool};
use crate::pool::source::{Availability, MemberSpec};
use crate::pool::{self, PoolSnapshot};
use crate::ring::Placement;

/// An upstream with this much more than its weight's share makes a pool badly skewed.
const SKEWED: f64 = 1.15;

/// Validate a configuration, and show each upstream's weight and key share
#[derive(clap::Args)]
#[command(after_help = "Example:\n  ringway check /etc/ringway && systemctl reload ringway")]
pub(crate) struct Args {
    #[command(flatten)]
    config: ConfigPath,
}

impl Args {
    pub(super) fn run(self) -> Result<(), Error> {
        let config = self.config.source().load().map_err(Error::Config)?;
        config.warnings.iter().for_each(|warning| print_diagnostic("warning", warning));
        // The files are still valid, and a reload must not wait for DNS to come back.
        let (sources, errors) = offline::discover(&config, &config.pools)?;
        errors.iter().for_each(|error| print_diagnostic("warning", error));

        let mut out = BufWriter::new(io::stdout().lock());
        for pool in &config.pools {
            let members = sources.members(pool);
            print_pool(&mut out, &pool::assuming_all_up(pool, members.clone()), &members)?;
        }
        writeln!(out, "The configuration is valid.")?;
        Ok(out.flush()?)
    }
}

/// `members` are in the order of the files.
fn print_pool(out: &mut impl Write, pool: &PoolSnapshot, members: &[MemberSpec]) -> io::Result<()> {
    let config = pool.config();
    let (name, key, balance) = (&config.name, &config.key, config.balance.name());
    let share = match config.balance {
        Balance::Hash => {
            writeln!(out, "pool {name}: key {key}, placement {}", config.placement.name())?;
            "KEY SHARE"
        }
        _ => {
            let key = if key.0.is_empty() { "no key".into() } else { format!("holds key {key}") };
            writeln!(out, "pool {name}: {key}, balance {balance}")?;
            "SHARE"
        }
    };
    print_stickiness(out, config)?;
    let longest = pool.key_shares.values().copied().fold(0.0, f64::max);
    let mut rows = vec![row(["UPSTREAM", "ADDRESS", "WEIGHT", share, "TARGET", ""])];
    for MemberSpec { name, address, role, .. } in members {
        let share = pool.key_share(name);
        let note = match role.availability {
            Availability::Draining => "draining".to_owned(),
            Availability::Terminating => "terminating".to_owned(),
            Availability::NotReady => "not ready".to_owned(),
            Availability::Serving if role.is_backup && share == 0.0 => "backup".to_owned(),
            Availability::Serving => bar(share, share, longest),
        };
        let target = percent(pool.target_share(name));
        let weight = role.weight.to_string();
        rows.push(vec![name.clone(), address.to_string(), weight, percent(share), target, note]);
    }
    table::print(out, "<<>>><", &rows)?;

    let loads = pool.key_shares.iter().map(|(name, share)| (name, share / pool.target_share(name)));
    if let Some((name, load)) =
        loads.max_by(|a, b| a.1.total_cmp(&b.1)).filter(|most| most.1 > SKEWED)
    {
        let advice = match config.placement {
            Placement::Balanced => "A higher points_per_weight",
            _ => "placement = \"balanced\"",
        };
        writeln!(
            out,
            "  Skewed: {name} owns {load:.2} times its target. {advice} would even this out;"
        )?;
        writeln!(out, "  that moves keys once, and `ringway plan` says how many.")?;
    }
    writeln!(out)
}

/// Prints what keeps a client or a key on its upstream.
fn print_stickiness(out: &mut impl Write, pool: &Pool) -> io::Result<()> {
    let holding = &pool.holding;
    let learn: Vec<String> = holding.learn.iter().map(ToString::to_string).collect();
    let learn = if learn.is_empty() { "off".to_owned() } else { learn.join(", ") };
    let on_move = match holding.on_move {
        OnMove::Hold => format!("hold for {}", format_duration(holding.hold_for)),
        other => other.name().to_owned(),
    };
    let pin = pool.pin.as_ref().map_or("off".to_owned(), |pin| match pin.ttl {
        Some(ttl) => format!("cookie {} for {}", pin.cookie, format_duration(ttl)),
        None => format!("cookie {}", pin.cookie),
    });
    writeln!(out, "  learn {learn}; on_move {on_move}; pin {pin}")
}
