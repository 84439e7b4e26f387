//! The commands that Ringway sends, to one server or to a cluster.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::future::try_join_all;
use redis::aio::MultiplexedConnection;
use redis::cluster_async::ClusterConnection;
use redis::cluster_routing::{Route, RoutingInfo, SingleNodeRoutingInfo, SlotAddr};
use redis::{Cmd, FromRedisValue, ParsingError, PushInfo, PushKind, RedisResult, Value, cmd};
use tokio::sync::mpsc;

use super::format::{RedisKeyNames, SWAP_SCRIPT, StoreMessage};
use crate::net::Task;

const MAX_PUSHES_WAITING: usize = 16_384;
/// Keys that one SCAN looks at. About half of them are entries.
const SCAN_COUNT: usize = 2000;

pub(crate) enum Backend {
    Server { connection: MultiplexedConnection, _driver: Task },
    Cluster(ClusterConnection),
}

pub(crate) struct StoreConnection {
    pub names: RedisKeyNames,
    pub backend: Backend,
    pub pushes: Pushes,
}

/// What the store sends of its own accord.
pub(crate) struct Pushes {
    pub receiver: RefCell<mpsc::Receiver<PushInfo>>,
    /// Some were dropped, because they came faster than they were read.
    pub has_overflowed: Arc<AtomicBool>,
}

impl Pushes {
    /// Also returns the function that the redis crate is to call with each push.
    pub(crate) fn new() -> (Self, impl Fn(PushInfo) -> Result<(), ()> + Send + Sync + 'static) {
        let (sender, receiver) = mpsc::channel(MAX_PUSHES_WAITING);
        let has_overflowed = Arc::new(AtomicBool::new(false));
        let pushes = Self { receiver: receiver.into(), has_overflowed: has_overflowed.clone() };
        let send = move |push: PushInfo| {
            if !message_in(&push).is_some_and(StoreMessage::is_repetition)
                && sender.try_send(push).is_err()
            {
                has_overflowed.store(true, Relaxed);
            }
            Ok(())
        };
        (pushes, send)
    }
}

pub(crate) fn message_in(push: &PushInfo) -> Option<&[u8]> {
    match (&push.kind, &push.data[..]) {
        (PushKind::Message, [_, Value::BulkString(message)]) => Some(message),
        _ => None,
    }
}

/// The arguments of [`SWAP_SCRIPT`] for one entry.
pub(crate) struct Swap {
    pub key: String,
    pub expected: String,
    pub wanted: String,
    pub millis: u64,
}

pub(crate) enum SwapReply {
    Replaced { millis: i64 },
    Kept { text: Vec<u8>, millis: i64, refusal: Option<String> },
}

impl FromRedisValue for SwapReply {
    fn from_redis_value(value: Value) -> Result<Self, ParsingError> {
        if let Value::Int(millis) = value {
            return Ok(Self::Replaced { millis });
        }
        let (text, millis, outcome): (_, _, String) = FromRedisValue::from_redis_value(value)?;
        Ok(Self::Kept { text, millis, refusal: (outcome != "kept").then_some(outcome) })
    }
}

pub(crate) struct Loaded {
    pub value: Option<Vec<u8>>,
    pub rank: Option<Vec<u8>>,
    pub millis: i64,
}

impl StoreConnection {
    pub(crate) async fn subscribe(&self) -> RedisResult<()> {
        let channel = &self.names.channel;
        match &self.backend {
            Backend::Server { connection, .. } => connection.clone().subscribe(channel).await,
            Backend::Cluster(cluster) => cluster.clone().subscribe(channel).await,
        }
    }

    pub(crate) async fn publish(&self, message: String) -> RedisResult<()> {
        self.query(cmd("PUBLISH").arg(&self.names.channel).arg(message)).await
    }

    pub(crate) async fn swap(&self, writer: &str, swaps: &[Swap]) -> RedisResult<Vec<SwapReply>> {
        self.in_groups(swaps, async |swaps| {
            let mut eval = cmd("EVAL");
            eval.arg(SWAP_SCRIPT).arg(2 * swaps.len());
            for swap in swaps {
                eval.arg(&swap.key).arg(self.names.rank_key(&swap.key));
            }
            eval.arg(&self.names.channel).arg(writer);
            for swap in swaps {
                eval.arg(&swap.expected).arg(&swap.wanted).arg(swap.millis);
            }
            self.query(&eval).await
        })
        .await
    }

    pub(crate) async fn values(&self, keys: &[String]) -> RedisResult<Vec<Option<Vec<u8>>>> {
        self.in_groups(keys, async |keys| self.query(cmd("MGET").arg(keys)).await).await
    }

    pub(crate) async fn load(&self, keys: &[String]) -> RedisResult<Vec<Loaded>> {
        self.in_groups(keys, async |keys| {
            let mut pipeline = redis::pipe();
            pipeline.cmd("MGET");
            for key in keys {
                pipeline.arg(key).arg(self.names.rank_key(key));
            }
            for key in keys {
                pipeline.cmd("PTTL").arg(key);
            }
            let replies: Vec<Value> = match &self.backend {
                Backend::Server { connection, .. } => {
                    pipeline.query_async(&mut connection.clone()).await?
                }
                Backend::Cluster(cluster) => pipeline.query_async(&mut cluster.clone()).await?,
            };
            let mut replies = replies.into_iter();
            let values =
                Vec::<Option<Vec<u8>>>::from_redis_value(replies.next().unwrap_or_default());
            let mut values = values?.into_iter();
            let loaded = replies.map(|millis| {
                let millis = i64::from_redis_value(millis)?;
                Ok(Loaded { value: values.next().flatten(), rank: values.next().flatten(), millis })
            });
            loaded.collect()
        })
        .await
    }

    /// For each server that has keys, one of its slots. A server that is no cluster has any.
    pub(crate) async fn servers(&self) -> RedisResult<Vec<u16>> {
        if matches!(self.backend, Backend::Server { .. }) {
            return Ok(vec![0]);
        }
        let ranges: Vec<Vec<Value>> = self.query(cmd("CLUSTER").arg("SLOTS")).await?;
        let mut slot_by_primary = BTreeMap::new();
        for range in ranges {
            if let [Value::Int(first_slot), _, Value::Array(primary), ..] = &range[..] {
                let host_and_port = format!("{:?}", primary.get(..2));
                slot_by_primary.insert(host_and_port, *first_slot as u16);
            }
        }
        Ok(slot_by_primary.into_values().collect())
    }

    /// Some entries' keys on the server that has `slot`, and the cursor for the next ones.
    pub(crate) async fn scan(&self, slot: u16, cursor: u64) -> RedisResult<(u64, Vec<Vec<u8>>)> {
        let mut scan = cmd("SCAN");
        scan.arg(cursor).arg("MATCH").arg(self.names.pattern()).arg("COUNT").arg(SCAN_COUNT);
        let Backend::Cluster(cluster) = &self.backend else { return self.query(&scan).await };
        let server = SingleNodeRoutingInfo::SpecificNode(Route::new(slot, SlotAddr::Master));
        let reply = cluster.clone().route_command(scan, RoutingInfo::SingleNode(server)).await?;
        Ok(FromRedisValue::from_redis_value(reply.extract_error()?)?)
    }

    /// In a cluster, a command may only have keys of one slot, so each item gets its own.
    async fn in_groups<'a, T, R>(
        &self,
        items: &'a [T],
        send: impl AsyncFn(&'a [T]) -> RedisResult<Vec<R>>,
    ) -> RedisResult<Vec<R>> {
        let size = if matches!(self.backend, Backend::Cluster(_)) { 1 } else { usize::MAX };
        let replies = try_join_all(items.chunks(size).map(|group| send(group))).await?;
        let replies: Vec<R> = replies.into_iter().flatten().collect();
        if replies.len() != items.len() {
            let cause = "the store's reply has the wrong length";
            return Err((redis::ErrorKind::UnexpectedReturnType, cause).into());
        }
        Ok(replies)
    }

    async fn query<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        match &self.backend {
            Backend::Server { connection, .. } => {
                command.query_async(&mut connection.clone()).await
            }
            Backend::Cluster(cluster) => command.query_async(&mut cluster.clone()).await,
        }
    }
}
