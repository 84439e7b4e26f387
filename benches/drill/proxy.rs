//! The proxies that are compared, configured as alike as they can be.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use testkit::backend_process::BackendProcess;
use testkit::keys::{KEY, listening_on};
use testkit::websocket;
use testkit::{Port, Ringway};

use crate::other_proxy::{self, OtherProxy};

pub const CHECK_INTERVAL: Duration = Duration::from_secs(1);
pub const CHECK_TIMEOUT: Duration = Duration::from_millis(500);
/// The health checks' `fall` and `rise`.
pub const FALL: u32 = 2;
pub const RESPONSE_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Ringway,
    Nginx,
    HaProxy,
    /// HAProxy with the option that its manual offers for clients that do not retry.
    PatientHaProxy,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Ringway => "Ringway",
            Self::Nginx => "nginx",
            Self::HaProxy => "HAProxy",
            Self::PatientHaProxy => "HAProxy, `option idle-close-on-response`",
        })
    }
}

pub struct Proxy {
    pub address: SocketAddr,
    kind: Kind,
    settings: &'static str,
    process: Process,
    _port: Port,
}

enum Process {
    Ringway(Ringway),
    OtherProxy(OtherProxy),
}

impl Proxy {
    pub async fn start(kind: Kind, backends: &[BackendProcess]) -> Self {
        Self::start_with(kind, "", backends).await
    }

    /// `settings` are for Ringway's pool.
    pub async fn start_with(
        kind: Kind,
        settings: &'static str,
        backends: &[BackendProcess],
    ) -> Self {
        let port = Port::reserve();
        let (address, config) = (port.address, kind.config(port.address, settings, backends, 1));
        let process = match kind {
            Kind::Ringway => Process::Ringway(Ringway::start(&config).await),
            Kind::Nginx => {
                Process::OtherProxy(OtherProxy::start(&other_proxy::NGINX, &config, address).await)
            }
            _ => Process::OtherProxy(
                OtherProxy::start(&other_proxy::HAPROXY, &config, address).await,
            ),
        };
        Self { address, kind, settings, process, _port: port }
    }

    pub fn ringway(&self) -> Option<&Ringway> {
        match &self.process {
            Process::Ringway(ringway) => Some(ringway),
            Process::OtherProxy(_) => None,
        }
    }

    /// Gives the first backend `weight`, and says whether the proxy took the file.
    pub async fn reload(&self, backends: &[BackendProcess], weight: usize, broken: bool) -> bool {
        let mistake = if broken { "no_such_setting here;\n" } else { "" };
        let config = self.kind.config(self.address, self.settings, backends, weight) + mistake;
        match &self.process {
            Process::Ringway(ringway) => ringway.try_reload(&config).await,
            Process::OtherProxy(peer) => peer.try_reload(&config).await,
        }
    }
}

impl Kind {
    fn config(
        self,
        address: SocketAddr,
        settings: &str,
        backends: &[BackendProcess],
        weight: usize,
    ) -> String {
        let weights = [weight].into_iter().chain(std::iter::repeat(1));
        let [interval, check, response] =
            [CHECK_INTERVAL, CHECK_TIMEOUT, RESPONSE_TIMEOUT].map(|time| time.as_millis());
        let servers = backends.iter().zip(weights).map(|(backend, weight)| {
            let (name, at) = (backend.name, backend.port.address);
            match self {
                Self::Ringway => {
                    format!("{{ name = '{name}', address = '{at}', weight = {weight} }},\n")
                }
                Self::Nginx => {
                    format!("server {at} weight={weight} max_fails={FALL} fail_timeout=3s;\n")
                }
                _ => format!("server {name} {at} weight {}\n", weight * 10),
            }
        });
        let (servers, socket_path): (String, _) = (servers.collect(), websocket::PATH);
        let patience =
            if self == Self::PatientHaProxy { "option idle-close-on-response" } else { "" };
        match self {
            Self::Ringway => {
                let pool = format!(
                    "{KEY}
                    {settings}
                    response_timeout = '{response}ms'
                    upstreams = [{servers}]
                    [pool.web.health]
                    path = '/healthz'
                    interval = '{interval}ms'
                    timeout = '{check}ms'
                    fall = {FALL}
                    rise = {FALL}"
                );
                listening_on(address, &testkit::config("", &pool))
            }
            Self::Nginx => format!(
                "daemon off; worker_processes 2; pid nginx.pid; error_log stderr notice;
                events {{ worker_connections 1024; }}
                http {{
                    access_log off;
                    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
                    uwsgi_temp_path temp; scgi_temp_path temp;
                    keepalive_requests 1000000;
                    proxy_http_version 1.1;
                    upstream web {{
                        zone web 1m;
                        hash $http_x_user consistent;
                        {servers}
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
            ),
            Self::HaProxy | Self::PatientHaProxy => format!(
                "global
                    nbthread 2
                    maxconn 400
                    # Else each reload reads the system's roots, for a client that is not used.
                    httpclient.ssl.verify none
                listen web
                    bind {address}
                    mode http
                    {patience}
                    timeout client 75s
                    timeout connect {check}ms
                    timeout server {response}ms
                    timeout tunnel 1h
                    timeout check {check}ms
                    balance hdr(x-user)
                    hash-type consistent
                    retries 2
                    option redispatch 1
                    retry-on conn-failure empty-response
                    http-request disable-l7-retry if METH_POST
                    option httpchk GET /healthz
                    default-server check inter {interval}ms fall {FALL} rise {FALL}
                    {servers}"
            ),
        }
    }
}
