//! A Kubernetes API that has only the EndpointSlices of the Service `shop/app`.

use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tokio::process::Command;
use tokio::sync::mpsc;
use tokio_rustls::TlsAcceptor;

use crate::tls::{Authority, tls_server};
use crate::{Backend, Body, binary, eventually, full};

const PATH: &str = "/apis/discovery.k8s.io/v1/namespaces/shop/endpointslices";
const SELECTOR: &str = "kubernetes.io%2Fservice-name%3Dapp";

/// The binary, with nothing in its environment that could lead it to a real cluster.
pub fn outside_any_cluster() -> Command {
    let mut command = Command::new(binary());
    clear_cluster_variables(&mut command);
    command
}

pub fn clear_cluster_variables(command: &mut Command) {
    let names = std::env::vars_os().map(|(name, _)| name);
    for name in names.filter(|name| name.as_encoded_bytes().starts_with(b"KUBE")) {
        command.env_remove(name);
    }
}

#[derive(Clone, Copy)]
pub enum Phase {
    Ready,
    NotReady,
    Terminating,
}

/// An endpoint as the EndpointSlice controller writes it.
pub fn endpoint(pod: &str, ip: impl ToString, phase: Phase) -> Value {
    json!({
        "addresses": [ip.to_string()],
        "conditions": {
            "ready": matches!(phase, Phase::Ready),
            "serving": !matches!(phase, Phase::NotReady),
            "terminating": matches!(phase, Phase::Terminating),
        },
        "nodeName": "node",
        "targetRef": { "kind": "Pod", "namespace": "shop", "name": pod, "uid": format!("uid-{pod}") },
    })
}

/// A slice whose port `http` has the number `port`.
pub fn slice(name: &str, port: u16, endpoints: impl IntoIterator<Item = Value>) -> Value {
    json!({
        "metadata": { "name": name },
        "ports": [{ "name": "http", "protocol": "TCP", "port": port }],
        "endpoints": Value::from_iter(endpoints),
    })
}

pub struct MockApi {
    pub server: Backend,
    authority: Option<Authority>,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
pub struct State {
    /// If it is set, a request without it gets 401.
    pub token: Option<String>,
    /// The status and the body for every list.
    pub list_answer: Option<(u16, String)>,
    /// The status for every watch.
    pub watch_status: Option<u16>,
    /// No request is answered at all.
    pub is_hanging: bool,
    pub lists: usize,
    /// The resource version that each watch has asked for.
    pub watches: Vec<u64>,
    slices: BTreeMap<String, Value>,
    /// The event at index `n` has the resource version `n + 2`.
    events: Vec<String>,
    /// A watch from an earlier version gets 410 as its only event.
    oldest_version: u64,
    open: Vec<mpsc::UnboundedSender<String>>,
    silenced: Vec<mpsc::UnboundedSender<String>>,
}

impl MockApi {
    /// Speaks plain HTTP and asks for no token, as `kubectl proxy` does.
    pub fn start() -> Self {
        Self::serve(None)
    }

    /// Writes `ca.pem` and `token` into `directory`.
    pub fn start_secured(directory: &Path) -> Self {
        let authority = Authority::new("cluster", None);
        authority.write(directory);
        let api = Self::serve(Some(authority));
        api.rotate_token(directory, "first-token");
        api
    }

    fn serve(authority: Option<Authority>) -> Self {
        let tls = authority.as_ref().map(|it| tls_server(&it.issue("127.0.0.1"), false));
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        let server = Backend::raw("api", move |socket| {
            serve_connection(socket, tls.clone(), shared.clone())
        });
        Self { server, authority, state }
    }

    pub fn address(&self) -> SocketAddr {
        self.server.address
    }

    /// The line in `[server]` that uses it.
    pub fn setting(&self) -> String {
        let address = self.address();
        match self.authority {
            None => format!("kubernetes = 'http://{address}'"),
            Some(_) => format!(
                "kubernetes = {{ url = 'https://{address}', token_file = 'token', ca = 'ca.pem' }}"
            ),
        }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn rotate_token(&self, directory: &Path, token: &str) {
        let mut state = self.state();
        std::fs::write(directory.join(".token"), format!("{token}\n")).unwrap();
        std::fs::rename(directory.join(".token"), directory.join("token")).unwrap();
        state.token = Some(token.to_owned());
    }

    /// Adds or replaces a slice.
    pub fn put(&self, slice: Value) {
        let mut state = self.state();
        let name = slice["metadata"]["name"].as_str().unwrap().to_owned();
        let is_new = state.slices.insert(name, slice.clone()).is_none();
        state.publish(if is_new { "ADDED" } else { "MODIFIED" }, slice);
    }

    /// Lists `backend` as a pod, in a slice of the same name, because each has its own port.
    pub fn put_pod(&self, backend: &Backend, phase: Phase) {
        let Backend { name, address, .. } = backend;
        self.put(slice(name, address.port(), [endpoint(name, address.ip(), phase)]));
    }

    pub fn delete(&self, name: &str) {
        let mut state = self.state();
        let slice = state.slices.remove(name).unwrap();
        state.publish("DELETED", slice);
    }

    /// Sends a bookmark, and returns its version.
    pub fn bookmark(&self) -> u64 {
        let mut state = self.state();
        state.publish("BOOKMARK", json!({ "metadata": {}, "endpoints": null, "ports": null }));
        state.version()
    }

    /// Sends `text` as it is on every open watch.
    pub fn send(&self, text: &str) {
        self.state().open.retain(|watch| watch.send(text.to_owned()).is_ok());
    }

    /// Ends every watch in order, as the API does at `timeoutSeconds`.
    pub fn end_watches(&self) {
        let mut state = self.state();
        state.open.clear();
        state.silenced.clear();
    }

    /// The watches that are open stay so, and get nothing more.
    pub fn silence_watches(&self) {
        let mut state = self.state();
        let open = std::mem::take(&mut state.open);
        state.silenced.extend(open);
    }

    /// Forgets the events so far, as etcd does when it compacts.
    pub fn compact(&self) {
        let mut state = self.state();
        state.oldest_version = state.version();
    }

    pub fn open_watches(&self) -> usize {
        self.state().open.iter().filter(|watch| !watch.is_closed()).count()
    }

    pub async fn wait_for_watch(&self) {
        eventually("a watch", async || self.open_watches() > 0).await;
    }
}

async fn serve_connection(
    socket: tokio::net::TcpStream,
    tls: Option<TlsAcceptor>,
    state: Arc<Mutex<State>>,
) {
    let service = service_fn(|request| {
        let response = state.lock().unwrap().respond(&request);
        async move {
            let Some(response) = response else { return std::future::pending().await };
            Ok::<_, Infallible>(response)
        }
    });
    let builder = Builder::new();
    match tls {
        None => drop(builder.serve_connection(TokioIo::new(socket), service).await),
        Some(tls) => {
            let Ok(secured) = tls.accept(socket).await else { return };
            drop(builder.serve_connection(TokioIo::new(secured), service).await);
        }
    }
}

impl State {
    fn version(&self) -> u64 {
        self.events.len() as u64 + 1
    }

    fn publish(&mut self, kind: &str, mut object: Value) {
        object["metadata"]["resourceVersion"] = (self.version() + 1).to_string().into();
        let line = format!("{}\n", json!({ "type": kind, "object": object }));
        self.open.retain(|watch| watch.send(line.clone()).is_ok());
        self.events.push(line);
    }

    fn respond(&mut self, request: &Request<Incoming>) -> Option<Response<Body>> {
        if self.is_hanging {
            return None;
        }
        let pairs = request.uri().query().unwrap_or_default().split('&');
        let query: HashMap<&str, &str> = pairs.filter_map(|pair| pair.split_once('=')).collect();
        let given = request.headers().get("authorization").map(|it| it.to_str().unwrap());
        let expected = self.token.as_ref().map(|token| format!("Bearer {token}"));
        Some(if given != expected.as_deref() {
            refusal(401)
        } else if request.uri().path() != PATH {
            refusal(403)
        } else if query.contains_key("watch") {
            self.watch(query["resourceVersion"].parse().unwrap(), query["labelSelector"])
        } else {
            self.list(query["labelSelector"])
        })
    }

    fn list(&mut self, selector: &str) -> Response<Body> {
        self.lists += 1;
        if let Some((status, body)) = self.list_answer.clone() {
            return Response::builder().status(status).body(full(body)).unwrap();
        }
        let items = self.slices.values().filter(|_| selector == SELECTOR).cloned();
        let list = json!({
            "kind": "EndpointSliceList",
            "metadata": { "resourceVersion": self.version().to_string() },
            "items": Value::from_iter(items),
        });
        Response::new(full(list.to_string()))
    }

    fn watch(&mut self, version: u64, selector: &str) -> Response<Body> {
        self.watches.push(version);
        if let Some(status) = self.watch_status {
            return refusal(status);
        }
        if version < self.oldest_version {
            let event = json!({ "type": "ERROR", "object": status(410) });
            return Response::new(full(format!("{event}\n")));
        }
        let (sender, mut receiver) = mpsc::unbounded_channel();
        if selector == SELECTOR {
            let missed = self.events.iter().skip(version as usize - 1);
            missed.for_each(|line| sender.send(line.clone()).unwrap());
            self.open.push(sender);
        } else {
            self.silenced.push(sender);
        }
        let frames = futures_util::stream::poll_fn(move |context| {
            receiver.poll_recv(context).map(|line| Some(Ok(Frame::data(Bytes::from(line?)))))
        });
        Response::new(StreamBody::new(frames).boxed_unsync())
    }
}

fn status(code: u16) -> Value {
    json!({ "kind": "Status", "status": "Failure", "message": "the API's own words", "code": code })
}

fn refusal(code: u16) -> Response<Body> {
    Response::builder().status(code).body(full(status(code).to_string())).unwrap()
}
