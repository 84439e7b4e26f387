//! Pools for the commands that serve nothing, with every upstream taken to be up.

use std::sync::Arc;

use super::common::{Error, block_on};
use crate::config::{Config, Pool};
use crate::pool::source::Sources;
use crate::pool::{self, PoolSnapshot};

/// Asks the sources about `pools` once. It also returns why any entries gave no upstream.
pub(crate) fn discover(
    config: &Config,
    pools: &[Arc<Pool>],
) -> Result<(Sources, Vec<String>), Error> {
    let sources = Sources::default();
    let causes = block_on(async { Ok(sources.look_up(config, pools).await) })?;
    let errors = causes.iter().map(|cause| format!("cannot discover upstreams: {cause}"));
    Ok((sources, errors.collect()))
}

/// Fails if the upstreams of any `upstreams` entry could not be discovered, since the command's
/// result would be wrong without them.
pub(crate) fn snapshots(
    config: &Config,
    pools: &[Arc<Pool>],
) -> Result<Vec<Arc<PoolSnapshot>>, Error> {
    let (sources, errors) = discover(config, pools)?;
    if !errors.is_empty() {
        return Err(Error::Failed(errors.join("; ")));
    }
    Ok(pools.iter().map(|pool| pool::assuming_all_up(pool, sources.members(pool))).collect())
}

pub(crate) fn snapshot(config: &Config, pool: &Arc<Pool>) -> Result<Arc<PoolSnapshot>, Error> {
    Ok(snapshots(config, std::slice::from_ref(pool))?.remove(0))
}
