//! `[server]`'s `store`. No message here repeats the URL, which may hold a password.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use percent_encoding::percent_decode_str;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;

use super::address::{self, Address, Written};
use super::tls::UpstreamTls;
use super::upstreams::Protocol;
use super::value::Value;

const EXAMPLE: &str = "\"redis://127.0.0.1:6379/0\"";
const MAX_PASSWORD_BYTES: u64 = 4096;

#[derive(Clone, PartialEq)]
pub struct StoreSettings {
    pub address: Address,
    pub database: u16,
    pub username: Option<String>,
    pub password: Option<String>,
    pub prefix: String,
    /// The password and certificate files that these settings were read from.
    pub files: Vec<PathBuf>,
    tls: Option<UpstreamTls>,
}

impl fmt::Debug for StoreSettings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.address, self.database)
    }
}

impl StoreSettings {
    pub fn tls(&self) -> Option<(Arc<ClientConfig>, ServerName<'static>)> {
        let mut config = ClientConfig::clone(&self.tls.as_ref()?.client(Protocol::Http1));
        config.alpn_protocols.clear();
        let name = match &self.address {
            Address::Ip(address) => address.ip().into(),
            Address::Host(name) => name.host.trim_end_matches('.').to_owned().try_into().ok()?,
            Address::Unix(_) => return None,
        };
        Some((config.into(), name))
    }

    /// Hides the password in a reply. Redis echoes the arguments of a command that it does not
    /// know.
    pub fn without_password(&self, text: &str) -> String {
        self.password.iter().fold(text.to_owned(), |text, password| text.replace(password, "…"))
    }

    pub(super) fn read(value: Value) -> Option<Self> {
        let store = Self::read_settings(value)?;
        // Some clients take a lone word before the `@` for the password.
        if store.username.is_some() && store.password.is_none() {
            return value.refuse(
                "the URL has a user but no password; put a colon before a password, or add `password_file`",
            );
        }
        Some(store)
    }

    fn read_settings(value: Value) -> Option<Self> {
        if !value.raw().is_table() {
            return Self::read_url(value, None);
        }
        let table = value.table(&["url", "password_file", "ca", "prefix"])?;
        let mut store = Self::read_url(table.required("url", EXAMPLE)?, table.get("ca"))?;
        if let Some(file) = table.get("password_file") {
            if store.password.is_some() {
                return file.refuse("the URL has a password too; keep one");
            }
            store.password = Some(read_password(file)?);
            store.files.push(file.path()?);
        }
        store.prefix = table.or("prefix", store.prefix, |value| value.parse(parse_prefix));
        Some(store)
    }

    fn read_url(value: Value, ca: Option<Value>) -> Option<Self> {
        let text = value.text()?;
        let (scheme, rest) = text.split_once("://").unwrap_or(("redis", text));
        let (credentials, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        if rest.contains('?') {
            return value.refuse("the URL takes no options; put a password in `password_file`");
        }
        let scheme = scheme.to_ascii_lowercase();
        let is_tls = matches!(scheme.as_str(), "rediss" | "valkeys");
        let (place, database) = match (scheme.as_str(), rest.split_once('/').unwrap_or((rest, "")))
        {
            ("unix", _) => (format!("unix:{rest}"), ""),
            ("redis" | "rediss" | "valkey" | "valkeys", (host, database)) => {
                let has_port = host.contains(':') && !host.ends_with(']');
                (if has_port { host.to_owned() } else { format!("{host}:6379") }, database)
            }
            _ => {
                return value.refuse(format!("use a redis:// or rediss:// URL, such as {EXAMPLE}"));
            }
        };
        let Ok(Written { address, .. }) = address::upstream(&place, false, value.directory())
        else {
            return value
                .refuse(format!("the URL has no valid host and port; write it like {EXAMPLE}"));
        };
        let Ok(database) = (if database.is_empty() { "0" } else { database }).parse() else {
            return value
                .refuse(format!("only a database's number may follow the port, as in {EXAMPLE}"));
        };
        let tls = match (is_tls, ca) {
            (true, _) => Some(UpstreamTls::trusting(value, ca)?),
            (false, Some(ca)) => return ca.refuse("this is for TLS; start the URL with rediss://"),
            (false, None) => None,
        };
        let (username, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        let [username, password] = [username, password].map(|text| {
            Some(percent_decode_str(text).decode_utf8_lossy().into_owned())
                .filter(|it| !it.is_empty())
        });
        let files = tls.iter().filter_map(|tls| tls.ca.clone()).collect();
        Some(Self { address, database, username, password, prefix: "ringway".into(), files, tls })
    }
}

fn read_password(file: Value) -> Option<String> {
    let bytes = file.file_contents(MAX_PASSWORD_BYTES)?;
    match str::from_utf8(&bytes).unwrap_or_default().trim_end_matches(['\r', '\n']) {
        line if line.is_empty() || line.contains(['\n', '\0']) => file.refuse(format!(
            "{} has to hold the password as one line of UTF-8",
            file.path()?.display()
        )),
        line => Some(line.to_owned()),
    }
}

fn parse_prefix(text: &str) -> Result<String, String> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.:/".contains(c);
    match (1..=100).contains(&text.len()) && text.chars().all(is_plain) {
        true => Ok(text.trim_end_matches(':').to_owned()),
        false => Err("use 1 to 100 letters, digits and - _ . : /".to_owned()),
    }
}
