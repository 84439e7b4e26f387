//! A connection carries one command and one reply, each a line of JSON. The command line may be of
//! a later release than the process, so fields may only be added.

use serde::{Deserialize, Serialize};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub(crate) enum Command {
    /// Answered with what `/api/status` has.
    Status,
    /// Answered with [`DrainChanged`].
    Drain { pool: Option<String>, upstream: String, within_millis: Option<u64> },
    /// Answered with [`DrainChanged`].
    Undrain { pool: Option<String>, upstream: String },
    /// Answered with [`DrainProgress`].
    Progress { group: String, upstream: String },
    /// Answered with [`Upgraded`].
    Upgrade,
}

impl Command {
    pub(crate) const MAX_BYTES: u64 = 16 * 1024;
    /// As for any duration in a configuration.
    const MAX_WITHIN_MILLIS: u64 = 400 * 24 * 3600 * 1000;

    pub(crate) fn parse(line: &[u8]) -> Result<Self, String> {
        match serde_json::from_slice(line) {
            Ok(Self::Drain { within_millis: Some(millis), .. })
                if millis > Self::MAX_WITHIN_MILLIS =>
            {
                Err("--within is too long; the most is 400d".to_owned())
            }
            Ok(command) => Ok(command),
            Err(error) => Err(format!(
                "the running Ringway {} does not understand this command: {error}",
                env!("CARGO_PKG_VERSION")
            )),
        }
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Reply<T> {
    Ok(T),
    /// A message for the operator.
    Error(String),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct DrainChanged {
    /// The `hold_group`, all of whose pools the command applies to.
    pub group: String,
    pub warnings: Vec<String>,
}

/// What all replicas together still have at an upstream.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct DrainProgress {
    /// False once somebody has ended the drain.
    pub is_draining: bool,
    pub is_quiet: bool,
    /// Whether it passes its health checks here, in every pool of the group that has it.
    pub is_up: bool,
    pub keys: u64,
    pub streams: u64,
    pub requests: u64,
    pub replicas_not_draining: usize,
    pub hears_all_replicas: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Upgraded {
    pub pid: u32,
    pub version: String,
}
