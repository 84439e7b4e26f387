//! Lists a Service's EndpointSlices, and then watches them for as long as it is polled.

use std::cell::RefCell;
use std::convert::Infallible;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::time::{Instant, sleep, timeout};

use super::client::{Client, Failure};
use super::objects::EventReader;
use super::slices::{EventError, Slices};

const MAX_LIST_BYTES: usize = 32 << 20;

#[derive(Clone, Copy)]
pub(crate) struct Timing {
    /// How long the API may take for a list, or be late in ending a watch.
    pub patience: Duration,
    /// The API is asked to end each watch after this many seconds. A watch has no heartbeat, so
    /// only the lack of that end shows that its connection is dead.
    pub watch_seconds: u64,
    pub first_pause: Duration,
    pub longest_pause: Duration,
}

impl Timing {
    pub(crate) const DEFAULT: Self = Self {
        patience: Duration::from_secs(10),
        watch_seconds: 20,
        first_pause: Duration::from_millis(100),
        longest_pause: Duration::from_secs(5),
    };
}

/// The owner of the slices that [`follow`] keeps current.
pub(crate) trait Observer {
    fn slices(&self) -> &RefCell<Slices>;
    /// A list has come, or an event has changed the slices.
    fn updated(&self, has_changed: bool);
    /// A watch has started, so the API works and the account may do all that is needed.
    fn watching(&self);
    /// The slices stay as they are.
    fn failed(&self, cause: String);
}

pub(crate) async fn list(client: &mut Client) -> Result<Slices, String> {
    Ok(list_with_version(client, Timing::DEFAULT).await?.0)
}

pub(crate) async fn follow(
    mut client: Client,
    observer: &impl Observer,
    timing: Timing,
) -> Infallible {
    // Without a version to go on from, the next step is a list.
    let mut version = None;
    let mut pause = timing.first_pause;
    loop {
        let start = Instant::now();
        version = match list_and_watch(&mut client, version, observer, timing).await {
            Ok(version) => Some(version),
            Err(Failure::Expired) => None,
            Err(Failure::Other(cause)) => {
                observer.failed(cause);
                None
            }
        };
        // Attempts that end quickly come ever further apart, however they end.
        if start.elapsed() > timing.longest_pause {
            pause = timing.first_pause;
        }
        sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
        pause = (pause * 2).min(timing.longest_pause);
    }
}

/// Returns the version that the watch had reached when the API ended it in order.
async fn list_and_watch(
    client: &mut Client,
    version: Option<String>,
    observer: &impl Observer,
    timing: Timing,
) -> Result<String, Failure> {
    let version = match version {
        Some(version) => version,
        None => {
            let (slices, version) = list_with_version(client, timing).await?;
            let has_changed = *observer.slices().borrow() != slices;
            observer.slices().replace(slices);
            observer.updated(has_changed);
            version
        }
    };
    let limit = Duration::from_secs(timing.watch_seconds) + timing.patience;
    let watched = timeout(limit, watch(client, version, observer, timing)).await;
    watched.unwrap_or_else(|_| Err("the watch has gone silent".to_owned().into()))
}

/// It asks for no resource version, because the API may answer such a request from a stale cache.
async fn list_with_version(
    client: &mut Client,
    timing: Timing,
) -> Result<(Slices, String), String> {
    let fetch = async {
        match client.get("").await {
            Ok(body) => body.collect(MAX_LIST_BYTES).await,
            Err(Failure::Expired) => Err("the API answered a list with 410".to_owned()),
            Err(Failure::Other(cause)) => Err(cause),
        }
    };
    let json = timeout(timing.patience, fetch).await;
    Slices::from_list(&json.map_err(|_| format!("no list came in {:?}", timing.patience))??)
}

async fn watch(
    client: &mut Client,
    mut version: String,
    observer: &impl Observer,
    timing: Timing,
) -> Result<String, Failure> {
    let parameters = format!(
        "&watch=true&allowWatchBookmarks=true&timeoutSeconds={}&resourceVersion={}",
        timing.watch_seconds,
        utf8_percent_encode(&version, NON_ALPHANUMERIC)
    );
    let mut body = client.get(&parameters).await?;
    observer.watching();
    let mut reader = EventReader::default();
    while let Some(piece) = body.next().await? {
        let mut input = &piece[..];
        while let Some(event) = reader.next(&mut input)? {
            let applied = observer.slices().borrow_mut().apply(event);
            let applied = applied.map_err(|error| match error {
                EventError::Status(status) if status.code == 410 => Failure::Expired,
                EventError::Status(status) => format!("the watch ended with {status}").into(),
                EventError::Invalid(cause) => cause.into(),
            })?;
            // A watch from no version would not report what was deleted meanwhile.
            if !applied.version.is_empty() {
                version = applied.version;
            }
            if applied.has_changed {
                observer.updated(true);
            }
        }
    }
    Ok(version)
}
