//! The same job, written as each proxy's configuration.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use testkit::backend_process::BackendProcess;
use testkit::keys::{KEY, listening_on};
use testkit::{Port, upstream_entry, websocket};

pub const CHECK_INTERVAL: Duration = Duration::from_secs(1);
pub const CHECK_TIMEOUT: Duration = Duration::from_millis(500);
/// The health checks' `fall` and `rise`.
pub const FALL: u32 = 2;
/// For [`Job::Hash`]. The other jobs have the 60 seconds that are Ringway's and nginx's default.
pub const RESPONSE_TIMEOUT: Duration = Duration::from_secs(2);
pub const WORKERS: usize = 2;
pub const PID_FILE: &str = "master.pid";
pub const RUNTIME_API_SOCKET: &str = "admin.sock";

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Ringway,
    Nginx,
    HaProxy,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Ringway, Self::Nginx, Self::HaProxy];
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Ringway => "Ringway",
            Self::Nginx => "nginx",
            Self::HaProxy => "HAProxy",
        })
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Job {
    /// Hashes the key, and fails over as soon as it can.
    Hash,
    /// The same, with these settings in Ringway's pool.
    HashWith(&'static str),
    /// Keeps rooms and learned ids in a table, and leaves failures to the proxy's defaults.
    Table,
    /// The same, with every setting that helps to keep a session. Ringway needs none.
    TunedTable,
}

pub struct Server {
    pub name: &'static str,
    pub address: SocketAddr,
    pub weight: usize,
    /// Only nginx is drained through its file.
    pub is_draining: bool,
}

impl Server {
    pub fn of(backend: &BackendProcess) -> Self {
        Self { name: backend.name, address: backend.port.address, weight: 1, is_draining: false }
    }

    /// What follows `server` in HAProxy's file, and `add server web/` in its runtime API.
    pub fn for_haproxy(&self) -> String {
        // A weight of 10 gives the 160 points that the other two use.
        let (Self { name, address, .. }, weight) = (self, 10 * self.weight);
        let interval = CHECK_INTERVAL.as_millis();
        format!("{name} {address} weight {weight} check inter {interval}ms fall {FALL} rise {FALL}")
    }
}

pub struct Config {
    pub kind: Kind,
    pub job: Job,
    pub servers: Vec<Server>,
    pub listener: Port,
    /// Where an old HAProxy process sends its stick table.
    peer: Port,
}

impl Config {
    pub fn new(kind: Kind, job: Job, backends: &[BackendProcess]) -> Self {
        let servers = backends.iter().map(Server::of).collect();
        Self { kind, job, servers, listener: Port::reserve(), peer: Port::reserve() }
    }

    pub fn text(&self) -> String {
        match self.kind {
            Kind::Ringway => self.ringway(),
            Kind::Nginx => self.nginx(),
            Kind::HaProxy => self.haproxy(),
        }
    }

    fn has_table(&self) -> bool {
        matches!(self.job, Job::Table | Job::TunedTable)
    }

    fn response_timeout_ms(&self) -> u128 {
        if self.has_table() { 60_000 } else { RESPONSE_TIMEOUT.as_millis() }
    }

    fn ringway(&self) -> String {
        let settings = match self.job {
            Job::Hash => "",
            Job::HashWith(settings) => settings,
            Job::Table | Job::TunedTable => {
                "learn = 'header:x-session'\nmissing_key = 'round_robin'"
            }
        };
        let upstreams = testkit::upstreams(self.servers.iter().map(|server| {
            upstream_entry(server.name, server.address, &format!("weight = {}", server.weight))
        }));
        let [interval, check] = [CHECK_INTERVAL, CHECK_TIMEOUT].map(|time| time.as_millis());
        let response = self.response_timeout_ms();
        let pool = format!(
            "{KEY}
            {settings}
            {upstreams}
            response_timeout = '{response}ms'
            [pool.web.health]
            path = '/healthz'
            interval = '{interval}ms'
            timeout = '{check}ms'
            fall = {FALL}
            rise = {FALL}"
        );
        let state_dir = if self.has_table() { "state_dir = 'state'" } else { "" };
        let config = testkit::with_server(&testkit::config("", &pool), state_dir);
        listening_on(self.listener.address, &config)
    }

    fn nginx(&self) -> String {
        let (failures, retries) = match self.job {
            Job::Hash | Job::HashWith(_) => (format!("max_fails={FALL} fail_timeout=3s"), ""),
            Job::Table => (String::new(), ""),
            // A retry would take a session to another server, and nginx cannot retry refused
            // connections alone. `max_fails=0` would never give up on a dead server.
            Job::TunedTable => (format!("max_fails={FALL}"), "proxy_next_upstream off;"),
        };
        let servers = self.servers.iter().map(|Server { address, weight, is_draining, .. }| {
            let drain = if *is_draining { "drain" } else { "" };
            format!("server {address} weight={weight} {failures} {drain};\n")
        });
        let servers: String = servers.collect();
        // Without `header`, nginx would learn a room only when its WebSocket closes.
        let sticky = "sticky learn create=$upstream_http_x_session create=$http_x_user
                      lookup=$http_x_user zone=keys:1m header;";
        let sticky = if self.has_table() { sticky } else { "" };
        let (address, socket_path) = (self.listener.address, websocket::PATH);
        let response = self.response_timeout_ms();
        format!(
            "daemon off; worker_processes {WORKERS}; pid {PID_FILE}; error_log stderr notice;
            user daemon;  # conda-forge's default group does not exist on Debian
            events {{ worker_connections 4096; }}
            http {{
                access_log off;
                client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
                uwsgi_temp_path temp; scgi_temp_path temp;
                keepalive_requests 1000000;
                # An old worker does not close a connection that is about to be used.
                keepalive_min_timeout 10s;
                proxy_http_version 1.1;
                {retries}
                upstream web {{
                    zone web 1m;
                    hash $http_x_user consistent;
                    {servers}
                    {sticky}
                    keepalive 64;
                    keepalive_requests 1000000;
                }}
                server {{
                    listen {address};
                    location / {{
                        proxy_pass http://web;
                        proxy_set_header Connection '';
                        proxy_read_timeout {response}ms;
                    }}
                    location {socket_path} {{
                        proxy_pass http://web;
                        proxy_set_header Connection upgrade;
                        proxy_set_header Upgrade $http_upgrade;
                        proxy_read_timeout 1h;
                    }}
                }}
            }}\n"
        )
    }

    fn haproxy(&self) -> String {
        let table = "stick on req.hdr(x-user)
                     stick store-response res.hdr(x-session)
                     stick-table type string len 32 size 100k expire 10m";
        let (peers, rules) = match self.job {
            Job::Hash | Job::HashWith(_) => (
                String::new(),
                "option redispatch 1
                retry-on conn-failure empty-response
                http-request disable-l7-retry if METH_POST"
                    .to_owned(),
            ),
            Job::Table => (String::new(), table.to_owned()),
            // A session goes to its server even while that fails its checks, and elsewhere only if
            // the connection fails.
            Job::TunedTable => (
                format!("peers reloads\npeer this {}", self.peer.address),
                format!("{table} peers reloads\noption persist\noption redispatch 1"),
            ),
        };
        let servers = self.servers.iter().map(|it| format!("server {}\n", it.for_haproxy()));
        let servers: String = servers.collect();
        let (address, check) = (self.listener.address, CHECK_TIMEOUT.as_millis());
        let response = self.response_timeout_ms();
        format!(
            "global
                nbthread {WORKERS}
                maxconn 1500
                pidfile {PID_FILE}
                localpeer this
                stats socket unix@{RUNTIME_API_SOCKET} level admin expose-fd listeners
                # Else each reload reads the system's roots, for a client that is not used.
                httpclient.ssl.verify none
            {peers}
            listen web
                bind {address}
                mode http
                # An old worker does not close a connection that is about to be used.
                option idle-close-on-response
                timeout client 75s
                timeout connect 2s
                timeout server {response}ms
                timeout tunnel 1h
                timeout check {check}ms
                balance hdr(x-user)
                hash-type consistent
                retries 2
                option httpchk GET /healthz
                {rules}
                {servers}"
        )
    }
}
