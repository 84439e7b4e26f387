//! Loads what the store has and the tables lack, and restores what the store has lost.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{TryStreamExt, stream};
use tokio::time::{Instant, sleep};

use super::connect::StoreError;
use super::connection::StoreConnection;
use super::{Shared, format};
use crate::hold::outbox::Priority;
use crate::hold::{Digest, Table};
use crate::runtime::clock::micros_now;

/// Enough that the store has work while this thread takes in the last keys.
const LOADS_AT_ONCE: usize = 3;
/// Between samples of the store. One that lacks a key leads to a check of all keys.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(500);
const SAMPLE_SIZE: usize = 250;
const CHECK_SIZE: usize = 2000;
/// A check of all keys waits while this many are yet to be written.
const MAX_QUEUED_WRITES: usize = 20_000;

/// Loads all entries now, and again whenever announcements may have been missed.
pub(crate) async fn keep_loaded(
    connection: &StoreConnection,
    shared: &Shared,
) -> Result<Infallible, StoreError> {
    loop {
        shared.is_loading.set(true);
        for slot in connection.servers().await? {
            load_server(connection, shared, slot).await?;
        }
        shared.is_loading.set(false);
        let tables = shared.tables.borrow().clone();
        for table in &tables {
            for shard in table.shards() {
                table.sort(shard);
                tokio::task::yield_now().await;
            }
        }
        shared.has_settled.notify_waiters();
        shared.must_load.notified().await;
    }
}

async fn load_server(
    connection: &StoreConnection,
    shared: &Shared,
    slot: u16,
) -> Result<(), StoreError> {
    let scans = stream::try_unfold(Some(0), |cursor| async move {
        let Some(cursor) = cursor else { return Ok(None) };
        let (next, keys) = connection.scan(slot, cursor).await?;
        Ok(Some((keys, (next != 0).then_some(next))))
    });
    let loads = scans.map_ok(|keys| load_keys(connection, shared, keys));
    loads.try_buffer_unordered(LOADS_AT_ONCE).try_collect().await
}

async fn load_keys(
    connection: &StoreConnection,
    shared: &Shared,
    keys: Vec<Vec<u8>>,
) -> Result<(), StoreError> {
    let keys: Vec<String> =
        keys.into_iter().filter_map(|key| String::from_utf8(key).ok()).collect();
    let loaded = connection.load(&keys).await?;
    let now = micros_now();
    for (key, loaded) in keys.iter().zip(loaded) {
        if let Some(value) = loaded.value
            && let Some((table, digest)) = shared.table_of(&connection.names, key)
        {
            let stored = format::parse_pair(&value, loaded.rank.as_deref(), &table.holders);
            table.take_copy(digest, &stored, format::lifetime_of(loaded.millis), now);
        }
    }
    Ok(())
}

/// Checks that the store has every held key: all of them now, and then by samples. This is how an
/// emptied store is refilled, and how evicted entries come back.
pub(crate) async fn keep_whole(
    connection: &StoreConnection,
    shared: &Shared,
) -> Result<Infallible, StoreError> {
    loop {
        let began = Instant::now();
        let tables = shared.tables.borrow().clone();
        for table in &tables {
            check_all(connection, shared, table).await?;
        }
        // A store that evicts without end must not be kept busy with checks.
        sleep(began.elapsed()).await;
        while !lacks_a_sampled_key(connection, shared).await? {
            sleep(SAMPLE_INTERVAL).await;
        }
        sleep(SAMPLE_INTERVAL / 10).await;
    }
}

async fn lacks_a_sampled_key(
    connection: &StoreConnection,
    shared: &Shared,
) -> Result<bool, StoreError> {
    let tables = shared.tables.borrow().clone();
    for table in &tables {
        let mut sample = Vec::new();
        for shard in shards_from_a_random_one(table) {
            sample.extend(table.keys_to_audit(shard, micros_now()));
            if sample.len() >= SAMPLE_SIZE {
                break;
            }
        }
        let sample = fastrand::choose_multiple(sample, SAMPLE_SIZE);
        if check(connection, shared, table, &sample).await? {
            return Ok(true);
        }
    }
    Ok(false)
}

async fn check_all(
    connection: &StoreConnection,
    shared: &Shared,
    table: &Arc<Table>,
) -> Result<(), StoreError> {
    let mut digests = Vec::new();
    for shard in shards_from_a_random_one(table) {
        digests.extend(table.keys_to_audit(shard, micros_now()));
        while digests.len() >= CHECK_SIZE {
            let batch = digests.split_off(digests.len() - CHECK_SIZE);
            check(connection, shared, table, &batch).await?;
            while table.queued_writes(Priority::Background) > MAX_QUEUED_WRITES {
                sleep(Duration::from_millis(10)).await;
            }
        }
    }
    check(connection, shared, table, &digests).await.map(drop)
}

/// Replicas that start at different shards share the work of a refill.
fn shards_from_a_random_one(table: &Table) -> impl Iterator<Item = usize> + use<> {
    let count = table.shards().len();
    let first = fastrand::usize(..count);
    (first..count).chain(0..first)
}

/// Has the keys written again that the store lacks or has elsewhere, and says whether it lacks any.
async fn check(
    connection: &StoreConnection,
    shared: &Shared,
    table: &Table,
    digests: &[Digest],
) -> Result<bool, StoreError> {
    let key = |&digest: &Digest| connection.names.key(&table.group, digest);
    let values = connection.values(&digests.iter().map(key).collect::<Vec<_>>()).await?;
    let now = micros_now();
    let mut lacks_any = false;
    for (&digest, value) in digests.iter().zip(&values) {
        let upstream = value.as_deref().map(format::upstream_in);
        // A value that this release cannot read is left alone.
        if upstream != Some(None) && table.audit(digest, upstream.flatten(), now) {
            lacks_any |= value.is_none();
            shared.store.has_work.notify_one();
        }
    }
    Ok(lacks_any)
}
