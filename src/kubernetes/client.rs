//! Sends one request for a Service's EndpointSlices, on a connection of its own.

use std::error::Error;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Request, StatusCode, header};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::objects::Status;
use crate::config::{Address, Dns, KubernetesApi, ServiceName};
use crate::dns::{Answer, Query, Resolver};
use crate::net::{Offload, Task};
use crate::tls::explain_service_tls_error;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_STATUS_BYTES: usize = 64 << 10;
const USER_AGENT: &str = concat!("ringway/", env!("CARGO_PKG_VERSION"));

static ACCOUNT_FILES: Offload = Offload::new("kubernetes");

pub(crate) struct Client {
    /// `None` stands for the account of the pod that this process runs in.
    api: Option<KubernetesApi>,
    service: ServiceName,
    resolver: Resolver,
    last_answer: Answer,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Failure {
    /// The API no longer has the changes since the resource version that was asked for.
    Expired,
    Other(String),
}

/// The body of a response. Dropping it closes the connection.
pub(super) struct Body {
    incoming: Incoming,
    _connection: Task,
}

impl From<String> for Failure {
    fn from(cause: String) -> Self {
        Self::Other(cause)
    }
}

impl Client {
    pub(crate) fn new(api: Option<KubernetesApi>, dns: Dns, service: ServiceName) -> Self {
        Self { api, service, resolver: Resolver::new(dns), last_answer: Answer::default() }
    }

    /// Returns once the head of a 200 response has come. Each of `parameters` starts with `&`.
    pub(super) async fn get(&mut self, parameters: &str) -> Result<Body, Failure> {
        let written = self.api.clone();
        let read_account = move || {
            let api = written.map_or_else(KubernetesApi::of_this_pod, Ok)?;
            api.authorization().map(|authorization| (api, authorization))
        };
        let (api, authorization) = ACCOUNT_FILES.run(read_account).await?;
        let namespace = self.service.namespace.clone().unwrap_or_else(|| api.namespace.clone());
        let mut request = Request::get(format!(
            "/apis/discovery.k8s.io/v1/namespaces/{namespace}/endpointslices\
             ?labelSelector=kubernetes.io%2Fservice-name%3D{}{parameters}",
            self.service.name
        ))
        .header(header::HOST, api.address.authority())
        .header(header::ACCEPT, HeaderValue::from_static("application/json"))
        .header(header::USER_AGENT, HeaderValue::from_static(USER_AGENT));
        if let Some(authorization) = authorization {
            request = request.header(header::AUTHORIZATION, authorization);
        }
        let request = request.body(Empty::new()).map_err(|error| describe(&error))?;

        let socket = self.connect(&api.address).await?;
        let (code, body) = match &api.tls {
            None => send(socket, request).await?,
            Some(tls) => {
                let (config, name) = tls
                    .for_service(&api.address)
                    .ok_or_else(|| format!("{} is not a name that TLS can verify", api.address))?;
                let secured = TlsConnector::from(config).connect(name, socket).await;
                let explain = |error| explain_service_tls_error(&error, "API server");
                send(secured.map_err(explain)?, request).await?
            }
        };
        if code == StatusCode::OK {
            return Ok(body);
        }
        let json = body.collect(MAX_STATUS_BYTES).await.unwrap_or_default();
        let status =
            Status { code: code.into(), ..serde_json::from_slice(&json).unwrap_or_default() };
        Err(refusal(&status, &api, &namespace))
    }

    async fn connect(&mut self, address: &Address) -> Result<TcpStream, String> {
        let mut cause = format!("{address} has no IP address");
        let addresses: Vec<SocketAddr> = match address {
            Address::Ip(address) => vec![*address],
            Address::Unix(_) => Vec::new(),
            Address::Host(name) => {
                let query = Query::Host(name.host.clone());
                let resolution = self.resolver.resolve(&query, &self.last_answer).await;
                self.last_answer = resolution.answer;
                cause = resolution.error.unwrap_or(cause);
                self.last_answer.addresses.iter().map(|&ip| (ip, name.port).into()).collect()
            }
        };
        for address in addresses {
            match timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await {
                Ok(Ok(socket)) => return Ok(socket),
                Ok(Err(error)) => cause = format!("cannot connect to {address}: {error}"),
                Err(_) => cause = format!("no answer from {address}"),
            }
        }
        Err(cause)
    }
}

impl Body {
    pub(crate) async fn next(&mut self) -> Result<Option<Bytes>, String> {
        let frame = self.incoming.frame().await.transpose().map_err(|error| describe(&error))?;
        Ok(frame.map(|frame| frame.into_data().unwrap_or_default()))
    }

    pub(crate) async fn collect(mut self, limit: usize) -> Result<Vec<u8>, String> {
        let mut whole = Vec::new();
        while let Some(piece) = self.next().await? {
            if whole.len() + piece.len() > limit {
                return Err(format!("its answer is larger than {} MiB", limit >> 20));
            }
            whole.extend_from_slice(&piece);
        }
        Ok(whole)
    }
}

async fn send(
    stream: impl AsyncRead + AsyncWrite + Unpin + 'static,
    request: Request<Empty<Bytes>>,
) -> Result<(StatusCode, Body), String> {
    let handshake = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await;
    let (mut sender, connection) = handshake.map_err(|error| describe(&error))?;
    // The response or its body reports the connection's error too.
    let _connection = Task::spawn(async move { drop(connection.await) });
    let response = sender.send_request(request).await.map_err(|error| describe(&error))?;
    Ok((response.status(), Body { incoming: response.into_body(), _connection }))
}

fn refusal(status: &Status, api: &KubernetesApi, namespace: &str) -> Failure {
    let rule = format!(
        "a Role in the namespace {namespace} with the rule {{apiGroups: [discovery.k8s.io], \
         resources: [endpointslices], verbs: [list, watch]}}"
    );
    let advice = match (status.code, &api.token_file) {
        (410, _) => return Failure::Expired,
        (401 | 403, None) => format!("; set `token_file` to the token of an account with {rule}"),
        (401, Some(file)) => {
            format!("; {} needs a valid token of an account with {rule}", file.display())
        }
        (403, Some(_)) => format!("; bind the account to {rule}"),
        _ => String::new(),
    };
    Failure::Other(format!("{} answered {status}{advice}", api.address))
}

fn describe(error: &dyn Error) -> String {
    match error.source() {
        Some(source) => format!("{error}: {source}"),
        None => error.to_string(),
    }
}
