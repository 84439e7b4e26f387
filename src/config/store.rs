//! `[server]`'s `store`. No message here repeats the URL, which may hold a password.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use percent_encoding::percent_decode_str;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;

use super::address::{self, Address, Written};
use super::tls::UpstreamTls;
use super::value::{Section, Value};

const EXAMPLE: &str = "\"redis://127.0.0.1:6379/0\"";
const MAX_PASSWORD_BYTES: u64 = 4096;
const DEFAULT_PORT: u16 = 6379;
const DEFAULT_SENTINEL_PORT: u16 = 26379;
const MAX_CA_BYTES: u64 = 16 << 20;
/// Settings that a URL has no need of.
const ONLY_WITH_SENTINELS: [&str; 4] = ["master", "username", "database", "sentinel_password_file"];
const KEYS: [&str; 9] = [
    "url",
    "password_file",
    "ca",
    "prefix",
    "sentinels",
    "master",
    "username",
    "database",
    "sentinel_password_file",
];

#[derive(Clone, PartialEq)]
pub(crate) struct StoreSettings {
    pub location: StoreLocation,
    pub database: u16,
    pub login: Login,
    pub prefix: String,
    /// The password and certificate files that these settings were read from.
    pub files: Vec<PathBuf>,
    /// The contents of `ca`, for the connections that the redis crate makes itself.
    pub ca_pem: Option<Vec<u8>>,
    tls: Option<UpstreamTls>,
}

#[derive(Clone, PartialEq)]
pub(crate) enum StoreLocation {
    /// One server, or any node of a cluster.
    Server(Address),
    Sentinels(Sentinels),
}

#[derive(Clone, PartialEq)]
pub(crate) struct Sentinels {
    pub addresses: Vec<Address>,
    /// The name under which they watch the store.
    pub master: String,
    pub login: Login,
}

#[derive(Clone, Default, PartialEq)]
pub(crate) struct Login {
    pub username: Option<String>,
    pub password: Option<String>,
}

struct StoreUrl {
    address: Address,
    database: u16,
    login: Login,
    is_tls: bool,
}

impl fmt::Debug for StoreSettings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.location {
            StoreLocation::Server(address) => write!(f, "{address}/{}", self.database),
            StoreLocation::Sentinels(it) => write!(f, "{}/{}", it.master, self.database),
        }
    }
}

impl StoreSettings {
    pub(crate) fn has_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// What a connection to the server at `address` is secured with.
    pub(crate) fn tls(
        &self,
        address: &Address,
    ) -> Option<(Arc<ClientConfig>, ServerName<'static>)> {
        self.tls.as_ref()?.for_service(address)
    }

    /// Hides passwords in a reply. Redis echoes the arguments of a command that it does not know.
    pub(crate) fn without_passwords(&self, text: &str) -> String {
        let of_sentinels = match &self.location {
            StoreLocation::Sentinels(sentinels) => sentinels.login.password.as_ref(),
            StoreLocation::Server(_) => None,
        };
        let passwords = self.login.password.iter().chain(of_sentinels);
        passwords.fold(text.to_owned(), |text, password| text.replace(password, "…"))
    }

    pub(super) fn read(value: Value) -> Option<Self> {
        let store = Self::read_settings(value)?;
        // Some clients take a lone word before the `@` for the password.
        match (&store.location, store.login.lacks_password()) {
            (StoreLocation::Server(_), true) => value.refuse(
                "the URL has a user but no password; put a colon before a password, or add `password_file`",
            ),
            (StoreLocation::Sentinels(_), true) => {
                value.refuse("`username` has no password; add `password_file`")
            }
            (StoreLocation::Sentinels(sentinels), _) if sentinels.login.lacks_password() => value.refuse(
                "the sentinels have a user but no password; put a colon before a password, or add `sentinel_password_file`",
            ),
            _ => Some(store),
        }
    }

    fn read_settings(value: Value) -> Option<Self> {
        if !value.raw().is_table() {
            return Self::read_server(value, None);
        }
        let table = value.table(&KEYS)?;
        let mut store = match (table.get("sentinels"), table.get("url")) {
            (Some(_), Some(url)) => return url.refuse("`sentinels` takes its place; keep one"),
            (Some(sentinels), None) => Self::read_sentinels(sentinels, &table)?,
            (None, _) => {
                if let Some(setting) = ONLY_WITH_SENTINELS.iter().find_map(|name| table.get(name)) {
                    return setting.refuse(
                        "this goes with `sentinels`; a `url` has its user and database in it",
                    );
                }
                Self::read_server(table.required("url", EXAMPLE)?, table.get("ca"))?
            }
        };
        if let Some(file) = table.get("password_file") {
            store.login.read_password(file)?;
            store.files.push(file.path()?);
        }
        store.prefix = table.or("prefix", store.prefix, |value| value.parse(parse_prefix));
        Some(store)
    }

    fn read_server(value: Value, ca: Option<Value>) -> Option<Self> {
        let StoreUrl { address, database, login, is_tls } = StoreUrl::read(value, DEFAULT_PORT)?;
        let store = Self::new(StoreLocation::Server(address), value, is_tls, ca)?;
        Some(Self { database, login, ..store })
    }

    fn read_sentinels(value: Value, table: &Section) -> Option<Self> {
        let urls = value.list(|value| StoreUrl::read(value, DEFAULT_SENTINEL_PORT))?;
        let Some(first) = urls.first() else {
            return value.refuse("list at least one, such as \"127.0.0.1:26379\"");
        };
        if urls.iter().any(|url| url.login != first.login || url.is_tls != first.is_tls) {
            return value.refuse("give every sentinel the same scheme, user and password");
        }
        if urls.iter().any(|url| url.database != 0 || matches!(url.address, Address::Unix(_))) {
            return value.refuse("write each sentinel as HOST:PORT, and a database as `database`");
        }
        let mut sentinels = Sentinels {
            addresses: urls.iter().map(|url| url.address.clone()).collect(),
            master: table.required("master", "\"main\"")?.text()?.to_owned(),
            login: first.login.clone(),
        };
        let password_file = table.get("sentinel_password_file");
        if let Some(file) = password_file {
            sentinels.login.read_password(file)?;
        }
        let location = StoreLocation::Sentinels(sentinels);
        let mut store = Self::new(location, value, first.is_tls, table.get("ca"))?;
        store.files.extend(password_file.and_then(Value::path));
        store.database = table.or("database", 0, |value| value.integer(0..=65_535)) as u16;
        store.login.username = table.optional("username", |it| it.text().map(str::to_owned));
        Some(store)
    }

    fn new(location: StoreLocation, url: Value, is_tls: bool, ca: Option<Value>) -> Option<Self> {
        let tls = match (is_tls, ca) {
            (true, _) => Some(UpstreamTls::trusting(url, ca)?),
            (false, Some(ca)) => return ca.refuse("this is for TLS; start the URL with rediss://"),
            (false, None) => None,
        };
        Some(Self {
            location,
            database: 0,
            login: Login::default(),
            prefix: "ringway".into(),
            files: tls.iter().filter_map(|tls| tls.ca.clone()).collect(),
            ca_pem: ca.and_then(|ca| ca.file_contents(MAX_CA_BYTES)),
            tls,
        })
    }
}

impl Login {
    fn lacks_password(&self) -> bool {
        self.username.is_some() && self.password.is_none()
    }

    fn read_password(&mut self, file: Value) -> Option<()> {
        if self.password.is_some() {
            return file.refuse("the URL has a password too; keep one");
        }
        self.password = Some(read_password(file)?);
        Some(())
    }
}

impl StoreUrl {
    fn read(value: Value, default_port: u16) -> Option<Self> {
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
                (
                    if has_port { host.to_owned() } else { format!("{host}:{default_port}") },
                    database,
                )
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
        let (username, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        let [username, password] = [username, password].map(|text| {
            Some(percent_decode_str(text).decode_utf8_lossy().into_owned())
                .filter(|it| !it.is_empty())
        });
        Some(Self { address, database, login: Login { username, password }, is_tls })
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
