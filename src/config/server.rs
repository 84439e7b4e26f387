//! `[server]` and `[admin]`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use super::address;
use super::kubernetes::KubernetesApi;
use super::store::StoreSettings;
use super::value::Value;

#[derive(Debug)]
pub(crate) struct Server {
    /// `None` means one worker for each available CPU.
    pub workers: Option<usize>,
    pub shutdown_timeout: Duration,
    pub upgrade_timeout: Duration,
    pub state_dir: Option<PathBuf>,
    pub access_log: AccessLog,
    pub dns: Dns,
    pub store: Option<StoreSettings>,
    /// `None` means the account of the pod that the process runs in.
    pub kubernetes: Option<KubernetesApi>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum AccessLog {
    Off,
    Stdout,
    File(PathBuf),
}

/// What overrides the system's resolver settings.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Dns {
    pub nameservers: Vec<SocketAddr>,
    pub search_domains: Option<Vec<String>>,
}

impl Default for Server {
    fn default() -> Self {
        Self {
            workers: None,
            shutdown_timeout: Duration::from_secs(30),
            upgrade_timeout: Duration::from_secs(3600),
            state_dir: systemd_state_directory(),
            access_log: AccessLog::Off,
            dns: Dns::default(),
            store: None,
            kubernetes: None,
        }
    }
}

pub(super) fn read(value: Value) -> Option<Server> {
    let default = Server::default();
    let table = value.table(&[
        "workers",
        "shutdown_timeout",
        "upgrade_timeout",
        "state_dir",
        "access_log",
        "nameservers",
        "search_domains",
        "store",
        "kubernetes",
    ])?;
    let nameservers = |value: Value| value.list(|item| item.parse(address::nameserver));
    let domains = |value: Value| value.list(|item| item.parse(address::dns_name));
    Some(Server {
        workers: table.optional("workers", |value| value.integer(1..=1024)).map(|n| n as usize),
        shutdown_timeout: table.or("shutdown_timeout", default.shutdown_timeout, Value::duration),
        upgrade_timeout: table.or("upgrade_timeout", default.upgrade_timeout, Value::duration),
        state_dir: table.optional("state_dir", read_state_dir).or(default.state_dir),
        access_log: table.or("access_log", default.access_log, read_access_log),
        store: table.optional("store", StoreSettings::read),
        kubernetes: table.optional("kubernetes", KubernetesApi::read),
        dns: Dns {
            nameservers: table.or("nameservers", Vec::new(), nameservers),
            search_domains: table.optional("search_domains", domains),
        },
    })
}

/// systemd joins a unit's state directories with colons.
fn systemd_state_directory() -> Option<PathBuf> {
    let first = std::env::split_paths(&std::env::var_os("STATE_DIRECTORY")?).next();
    first.filter(|path| path.is_absolute())
}

fn read_state_dir(value: Value) -> Option<PathBuf> {
    match value.path()? {
        path if path.is_file() => {
            value.refuse(format!("{} is a file; name a directory", path.display()))
        }
        path => Some(path),
    }
}

fn read_access_log(value: Value) -> Option<AccessLog> {
    match value.text()?.to_ascii_lowercase().as_str() {
        "off" => Some(AccessLog::Off),
        "stdout" => Some(AccessLog::Stdout),
        word @ ("on" | "true" | "false" | "none" | "stderr") => value.refuse(format!(
            "use \"off\", \"stdout\" or a file; for a file of this name write \"./{word}\""
        )),
        _ => match value.path()? {
            path if path.parent().is_some_and(|parent| !parent.join(".").is_dir()) => {
                value.refuse(format!("the directory of {} does not exist", path.display()))
            }
            path => Some(AccessLog::File(path)),
        },
    }
}

pub(super) fn read_admin(value: Value) -> Option<SocketAddr> {
    let value = value.table(&["address"])?.required("address", "\"127.0.0.1:9901\"")?;
    let address = value.parse(|text| address::listening(text, false))?;
    if !address.ip().to_canonical().is_loopback() {
        value.warn(format!(
            "the admin listener has no authentication, and {address} is beyond loopback; \
             let only trusted networks reach it"
        ));
    }
    Some(address)
}
