//! Pools as the files describe them, with every upstream taken to be up.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::future::join_all;

use super::{Error, block_on};
use crate::config::{Balance, Config, Pool, UpstreamSource, Weight};
use crate::dns::{Answer, Answers, Query, Resolver};
use crate::pool::{self, MemberSpec};
use crate::ring::Ring;
use crate::ring::movement::{Shares, shares_of};

pub struct OfflinePool {
    pub config: Arc<Pool>,
    pub members: Vec<MemberSpec>,
    pub ring: Ring,
}

impl OfflinePool {
    pub fn new(config: &Arc<Pool>, answers: &Answers) -> Self {
        let members = pool::expand(config, answers);
        let ring = Ring::new(config.placement, config.points_per_weight, weights(&members));
        let ring = ring.expect("members have distinct names and few enough points");
        Self { config: config.clone(), members, ring }
    }

    /// Of the keys, or of the requests where those are not placed by key.
    pub fn shares(&self) -> Shares {
        match self.config.balance {
            Balance::Hash => shares_of(&self.ring),
            _ => self.target_shares(),
        }
    }

    pub fn target_shares(&self) -> Shares {
        pool::target_shares(weights(&self.members))
    }
}

fn weights(members: &[MemberSpec]) -> impl Iterator<Item = (&str, u32)> + Clone {
    let in_ring = Weight::in_ring(members.iter().map(|member| (member.weight, true)));
    members.iter().map(|member| member.name.as_str()).zip(in_ring)
}

pub struct Discovery {
    pub answers: Answers,
    /// Why some names gave no upstream.
    pub errors: Vec<String>,
}

impl Discovery {
    /// Looks up the names that decide which upstreams `pools` have. An `address` does not, so it
    /// is left alone.
    pub fn of(config: &Config, pools: &[Arc<Pool>]) -> Result<Self, Error> {
        let entries = pools.iter().flat_map(|pool| &pool.upstreams).map(|entry| &entry.source);
        let queries: BTreeSet<Query> = entries
            .filter(|members| !matches!(members, UpstreamSource::One { .. }))
            .filter_map(Query::of)
            .collect();
        let (resolver, none) = (Resolver::new(config.server.dns.clone()), Answer::default());
        let lookups = queries.iter().map(|query| resolver.resolve(query, &none));
        let outcomes = block_on(async { Ok(join_all(lookups).await) })?;

        let mut discovery = Self { answers: Answers::new(), errors: Vec::new() };
        for (query, outcome) in queries.into_iter().zip(outcomes) {
            let error = outcome.error.filter(|_| outcome.answer.is_empty());
            discovery
                .errors
                .extend(error.map(|error| format!("cannot discover upstreams: {error}")));
            discovery.answers.insert(query, outcome.answer);
        }
        Ok(discovery)
    }

    /// For a command whose result would be wrong with upstreams missing.
    pub fn complete(self) -> Result<Answers, Error> {
        match self.errors.is_empty() {
            true => Ok(self.answers),
            false => Err(Error::Failed(self.errors.join("; "))),
        }
    }
}
