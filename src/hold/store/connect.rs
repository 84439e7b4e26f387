//! Finds the store and connects to it: one server, the master that sentinels name, or a cluster.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::FutureExt;
use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClientBuilder;
use redis::sentinel::{SentinelClient, SentinelClientBuilder, SentinelServerType};
use redis::{
    AsyncConnectionConfig, ConnectionAddr, ProtocolVersion, RedisConnectionInfo, RedisError,
    RedisFuture, TlsCertificates, TlsMode, Value,
};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_rustls::TlsConnector;

use super::connection::{Backend, Pushes, StoreConnection};
use super::format::RedisKeyNames;
use crate::config::{Address, Dns, HostPort, Sentinels, StoreLocation, StoreSettings};
use crate::dns::{Answer, Query, Resolver};
use crate::net::Task;
use crate::tls::explain_service_tls_error;

/// For a connect, and for each command. Requests wait far less.
const TIMEOUT: Duration = Duration::from_secs(3);
const SENTINEL_INTERVAL: Duration = Duration::from_secs(1);

/// Why the store cannot be used, in words for the log.
#[derive(Debug)]
pub(crate) struct StoreError(pub String);

impl<E: std::error::Error> From<E> for StoreError {
    fn from(error: E) -> Self {
        Self(error.to_string())
    }
}

/// Where the store is at the moment.
struct StoreAddress {
    address: Address,
    resolved: Vec<SocketAddr>,
    /// When to look again. `None` if it cannot change.
    valid_until: Option<Instant>,
}

pub(crate) struct Connector {
    pub settings: StoreSettings,
    pub dns: Dns,
    resolver: Resolver,
    last_answers: HashMap<String, Answer>,
    sentinels: Option<SentinelClient>,
    /// The server that the last connection was made to.
    connected_to: Option<SocketAddr>,
}

impl Connector {
    pub(crate) fn new(settings: StoreSettings, dns: Dns) -> Self {
        let resolver = Resolver::new(dns.clone());
        let last_answers = HashMap::new();
        Self { settings, dns, resolver, last_answers, sentinels: None, connected_to: None }
    }

    pub(crate) async fn connect(&mut self) -> Result<StoreConnection, StoreError> {
        let StoreAddress { address, resolved, .. } = self.locate().await?;
        if let Address::Unix(path) = &address {
            let stream = UnixStream::connect(path).await?;
            return timeout(TIMEOUT, self.greet(stream)).await?;
        }
        let mut error = StoreError("its name has no address".to_owned());
        for server in resolved {
            match timeout(2 * TIMEOUT, self.connect_to(&address, server)).await {
                Ok(Ok(connection)) => {
                    self.connected_to = Some(server);
                    return Ok(connection);
                }
                Ok(Err(StoreError(cause))) => error = StoreError(format!("{cause} at {server}")),
                Err(_) => error = StoreError(format!("no answer from {server}")),
            }
        }
        Err(error)
    }

    /// Returns when DNS or the sentinels no longer name the server that was connected to.
    pub(crate) async fn wait_for_move(&mut self) {
        loop {
            let next_look = match self.locate().await {
                Ok(StoreAddress { valid_until: None, .. }) => std::future::pending().await,
                Ok(StoreAddress { resolved, valid_until: Some(valid_until), .. }) => {
                    if self.connected_to.is_none_or(|server| !resolved.contains(&server)) {
                        return;
                    }
                    valid_until
                }
                Err(_) => Instant::now() + SENTINEL_INTERVAL,
            };
            sleep_until(next_look).await;
        }
    }

    async fn locate(&mut self) -> Result<StoreAddress, StoreError> {
        match self.settings.location.clone() {
            StoreLocation::Server(address) => self.resolve(address).await,
            StoreLocation::Sentinels(sentinels) => {
                let master = self.ask_sentinels(&sentinels).await?;
                let valid_until = Some(Instant::now() + SENTINEL_INTERVAL);
                Ok(StoreAddress { valid_until, ..self.resolve(master).await? })
            }
        }
    }

    async fn resolve(&mut self, address: Address) -> Result<StoreAddress, StoreError> {
        let name = match &address {
            Address::Host(name) => name,
            &Address::Ip(ip) => {
                return Ok(StoreAddress { address, resolved: vec![ip], valid_until: None });
            }
            Address::Unix(_) => {
                return Ok(StoreAddress { address, resolved: Vec::new(), valid_until: None });
            }
        };
        let last = self.last_answers.entry(name.host.clone()).or_default();
        let outcome = self.resolver.resolve(&Query::Host(name.host.clone()), last).await;
        *last = outcome.answer;
        if let Some(error) = outcome.error.filter(|_| last.is_empty()) {
            return Err(StoreError(error));
        }
        let resolved = last.addresses.iter().map(|&ip| (ip, name.port).into()).collect();
        Ok(StoreAddress { address, resolved, valid_until: Some(Instant::now() + outcome.ttl) })
    }

    async fn ask_sentinels(&mut self, sentinels: &Sentinels) -> Result<Address, StoreError> {
        // After a failure the client is made anew, so that the sentinels' names are looked up
        // again.
        let mut client = match self.sentinels.take() {
            Some(client) => client,
            None => self.sentinel_client(sentinels).await?,
        };
        let master = timeout(2 * TIMEOUT, client.async_get_client()).await?.map_err(|error| {
            StoreError(format!(
                "the sentinels name no usable master {:?}: {error}",
                sentinels.master
            ))
        })?;
        self.sentinels = Some(client);
        match master.get_connection_info().addr() {
            ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } => {
                let by_name = |_| Address::Host(HostPort { host: host.clone(), port: *port });
                Ok(host.parse().map_or_else(by_name, |ip| Address::Ip(SocketAddr::new(ip, *port))))
            }
            other => Err(StoreError(format!("the sentinels name {other}, which is not TCP"))),
        }
    }

    async fn sentinel_client(&mut self, of: &Sentinels) -> Result<SentinelClient, StoreError> {
        let mut addresses = Vec::new();
        let mut last_error = StoreError("no sentinel's name has an address".to_owned());
        for address in &of.addresses {
            // A certificate is verified by name, and the redis crate then looks the name up itself.
            if self.settings.has_tls() {
                addresses.extend(self.crate_address(address));
                continue;
            }
            match self.resolve(address.clone()).await {
                Ok(StoreAddress { resolved, .. }) => {
                    let found = resolved.into_iter().map(Address::Ip);
                    addresses.extend(found.filter_map(|address| self.crate_address(&address)));
                }
                Err(error) => last_error = error,
            }
        }
        if addresses.is_empty() {
            return Err(last_error);
        }
        let mut builder =
            SentinelClientBuilder::new(addresses, &of.master, SentinelServerType::Master)?;
        if let Some(username) = &self.settings.login.username {
            builder = builder.set_client_to_redis_username(username);
        }
        if let Some(password) = &self.settings.login.password {
            builder = builder.set_client_to_redis_password(password);
        }
        if let Some(username) = &of.login.username {
            builder = builder.set_client_to_sentinel_username(username);
        }
        if let Some(password) = &of.login.password {
            builder = builder.set_client_to_sentinel_password(password);
        }
        if self.settings.has_tls() {
            builder = builder
                .set_client_to_redis_tls_mode(TlsMode::Secure)
                .set_client_to_redis_certificates(self.certificates())
                .set_client_to_sentinel_tls_mode(TlsMode::Secure)
                .set_client_to_sentinel_certificates(self.certificates());
        }
        Ok(builder.build()?)
    }

    async fn connect_to(
        &self,
        address: &Address,
        server: SocketAddr,
    ) -> Result<StoreConnection, StoreError> {
        let socket = timeout(TIMEOUT, TcpStream::connect(server)).await??;
        socket.set_nodelay(true)?;
        let connection = match self.settings.tls(address) {
            None => self.greet(socket).await?,
            Some((config, name)) => {
                let secured = TlsConnector::from(config).connect(name, socket).await;
                self.greet(
                    secured
                        .map_err(|error| StoreError(explain_service_tls_error(&error, "store")))?,
                )
                .await?
            }
        };
        match is_cluster(&connection).await? {
            true => self.connect_to_cluster(address, server).await,
            false => Ok(connection),
        }
    }

    async fn greet(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) -> Result<StoreConnection, StoreError> {
        let StoreSettings { database, login, .. } = &self.settings;
        // Under RESP3 one connection carries both commands and messages.
        let mut info = RedisConnectionInfo::default().set_protocol(ProtocolVersion::RESP3);
        info = info.set_db((*database).into()).set_skip_set_lib_name();
        info = login.username.iter().fold(info, RedisConnectionInfo::set_username);
        info = login.password.iter().fold(info, RedisConnectionInfo::set_password);
        let (pushes, sender) = Pushes::new();
        let config = AsyncConnectionConfig::new().set_response_timeout(Some(TIMEOUT));
        let config = config.set_push_sender(sender);
        let (connection, driver) =
            MultiplexedConnection::new_with_config(&info, stream, config).await?;
        let backend = Backend::Server { connection, _driver: Task::spawn(driver) };
        self.subscribed(backend, pushes).await
    }

    async fn connect_to_cluster(
        &self,
        address: &Address,
        server: SocketAddr,
    ) -> Result<StoreConnection, StoreError> {
        let (pushes, sender) = Pushes::new();
        let mut builder = ClusterClientBuilder::new(self.crate_address(address))
            .use_protocol(ProtocolVersion::RESP3)
            .database_id(self.settings.database.into())
            .connection_timeout(TIMEOUT)
            .response_timeout(TIMEOUT)
            .overall_response_timeout(Some(TIMEOUT))
            .min_retry_wait(10)
            .max_retry_wait(200)
            .async_dns_resolver(NodeResolver { known_name: address.clone(), known_as: server })
            .push_sender(sender);
        builder = self.settings.login.username.iter().fold(builder, ClusterClientBuilder::username);
        builder = self.settings.login.password.iter().fold(builder, ClusterClientBuilder::password);
        if self.settings.has_tls() {
            builder = builder.certs(self.certificates());
        }
        let cluster = builder.build()?.get_async_connection().await?;
        self.subscribed(Backend::Cluster(cluster), pushes).await
    }

    async fn subscribed(
        &self,
        backend: Backend,
        pushes: Pushes,
    ) -> Result<StoreConnection, StoreError> {
        let connection =
            StoreConnection { names: RedisKeyNames::new(&self.settings), backend, pushes };
        connection.subscribe().await?;
        Ok(connection)
    }

    fn crate_address(&self, address: &Address) -> Option<ConnectionAddr> {
        let HostPort { host, port } = match address {
            Address::Ip(ip) => HostPort { host: ip.ip().to_string(), port: ip.port() },
            Address::Host(name) => name.clone(),
            Address::Unix(_) => return None,
        };
        Some(match self.settings.has_tls() {
            true => ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None },
            false => ConnectionAddr::Tcp(host, port),
        })
    }

    fn certificates(&self) -> TlsCertificates {
        TlsCertificates { client_tls: None, root_cert: self.settings.ca_pem.clone() }
    }
}

/// HELLO says so, and every user may send it.
async fn is_cluster(connection: &StoreConnection) -> Result<bool, RedisError> {
    let Backend::Server { connection, .. } = &connection.backend else { return Ok(true) };
    let hello: HashMap<String, Value> =
        redis::cmd("HELLO").arg(3).query_async(&mut connection.clone()).await?;
    Ok(hello.get("mode") == Some(&Value::BulkString(b"cluster".to_vec())))
}

/// Gives the cluster client the address that `dns` gave for the name in the URL. Names that the
/// cluster announces go to the system's resolver.
struct NodeResolver {
    known_name: Address,
    known_as: SocketAddr,
}

impl redis::io::AsyncDNSResolver for NodeResolver {
    fn resolve<'a, 'b: 'a>(
        &'a self,
        host: &'b str,
        port: u16,
    ) -> RedisFuture<'a, Box<dyn Iterator<Item = SocketAddr> + Send + 'a>> {
        async move {
            let found: Vec<SocketAddr> = match &self.known_name {
                Address::Host(name) if name.host == host => vec![(self.known_as.ip(), port).into()],
                _ => tokio::net::lookup_host((host, port)).await?.collect(),
            };
            Ok(Box::new(found.into_iter()) as Box<dyn Iterator<Item = SocketAddr> + Send>)
        }
        .boxed()
    }
}
