//! A plan for people to read.

use std::collections::BTreeSet;
use std::io::{self, Write};

use super::outcome::{Plan, PoolChange, PoolPlan};
use crate::cli::table::{self, bar, percent, row};
use crate::ring::movement::Movement;

const FLOWS_SHOWN: usize = 12;

pub(super) fn print(out: &mut impl Write, plan: &Plan) -> io::Result<()> {
    let subject = plan.keys.map_or("the keys".to_owned(), |count| format!("the {count} keys"));
    for note in &plan.notes {
        writeln!(out, "{note}")?;
    }
    for (index, (name, pool)) in plan.pools.iter().enumerate() {
        if index > 0 || !plan.notes.is_empty() {
            writeln!(out)?;
        }
        writeln!(out, "pool {name}: {}", headline(pool, &subject))?;
        for note in &pool.notes {
            writeln!(out, "  {note}")?;
        }
        if pool.key_changed {
            writeln!(
                out,
                "  A changed key reshuffles everything: a request keeps its upstream only by chance."
            )?;
        }
        let shares_change = pool.is_keyless && pool.movement.before != pool.movement.after;
        if pool.status != PoolChange::Kept || pool.movement.moved > 0.0 || shares_change {
            print_shares(out, &pool.movement)?;
            print_flows(out, &pool.movement)?;
        }
    }
    Ok(())
}

fn headline(pool: &PoolPlan, subject: &str) -> String {
    match pool.status {
        PoolChange::Added => "added".to_owned(),
        PoolChange::Removed if pool.is_keyless => "removed".to_owned(),
        PoolChange::Kept if pool.is_keyless => "has no key to hash, so none moves".to_owned(),
        PoolChange::Removed => format!("removed; all of {subject} lose their upstream"),
        PoolChange::Kept if pool.movement.exact && pool.movement.moved == 0.0 => {
            match pool.is_redirected {
                true => "every key keeps its owner, but other changes can send requests elsewhere",
                false => "no key moves",
            }
            .to_owned()
        }
        PoolChange::Kept => format!(
            "{}{} of {subject} move; the least for any scheme that follows the weights exactly is {}",
            if pool.movement.exact { "" } else { "about " },
            percent(pool.movement.moved),
            percent(pool.minimum),
        ),
    }
}

fn print_shares(out: &mut impl Write, Movement { before, after, .. }: &Movement) -> io::Result<()> {
    let longest = before.values().chain(after.values()).copied().fold(0.0, f64::max);
    let mut rows = vec![row(["UPSTREAM", "BEFORE", "AFTER", "CHANGE", ""])];
    for name in before.keys().chain(after.keys()).collect::<BTreeSet<_>>() {
        let shares = [before, after].map(|shares| shares.get(name).copied());
        let [old_text, new_text] = shares.map(|share| share.map_or("-".to_owned(), percent));
        let [old, new] = shares.map(|share| share.unwrap_or(0.0));
        let change = format!("{:+.2}%", (new - old) * 100.0);
        rows.push(vec![name.clone(), old_text, new_text, change, bar(old, new, longest)]);
    }
    writeln!(out)?;
    table::print(out, "<>>><", &rows)
}

fn print_flows(out: &mut impl Write, Movement { flows, .. }: &Movement) -> io::Result<()> {
    let Some(largest) = flows.first() else { return Ok(()) };
    let (shown, rest) = flows.split_at(flows.len().min(FLOWS_SHOWN));
    let mut rows = vec![row(["FROM", "TO", "KEYS", ""])];
    for flow in shown {
        let bar = bar(flow.share, flow.share, largest.share);
        rows.push(vec![flow.from.clone(), flow.to.clone(), percent(flow.share), bar]);
    }
    writeln!(out)?;
    table::print(out, "<<><", &rows)?;
    if !rest.is_empty() {
        let share = percent(rest.iter().map(|flow| flow.share).sum());
        writeln!(out, "  and {} smaller flows with {share} in all; --json lists them", rest.len())?;
    }
    Ok(())
}
