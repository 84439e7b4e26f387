//! Upstreams that run inside the test.

use std::convert::Infallible;
use std::net::{Ipv4Addr, Shutdown, SocketAddr};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::request::Parts;
use http::{Request, Response, StatusCode};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::{JoinHandle, JoinSet};

use crate::{upstream_entry, upstreams};

pub type Body = UnsyncBoxBody<Bytes, BodyError>;
type BodyError = Box<dyn std::error::Error + Send + Sync>;

pub fn full(data: impl Into<Bytes>) -> Body {
    Full::new(data.into()).map_err(Into::into).boxed_unsync()
}

/// A loopback port that no other test can get, and that refuses connections until listened on.
pub struct Port {
    pub address: SocketAddr,
    _holder: Socket,
}

impl Port {
    pub fn reserve() -> Self {
        let holder = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        holder.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into()).unwrap();
        // Set after the bind, so that the port was a free one. Any server may now listen on it.
        holder.set_reuse_address(true).unwrap();
        Self { address: holder.local_addr().unwrap().as_socket().unwrap(), _holder: holder }
    }

    pub fn listen(&self, backlog: i32) -> TcpListener {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.set_tcp_nodelay(true).unwrap();
        socket.set_nonblocking(true).unwrap();
        socket.bind(&self.address.into()).unwrap();
        socket.listen(backlog).unwrap();
        TcpListener::from_std(socket.into()).unwrap()
    }
}

/// A request as a backend got it.
#[derive(Clone)]
pub struct Seen {
    pub head: Parts,
    pub body: Bytes,
}

type Serve = Arc<dyn Fn(TcpStream) -> BoxFuture<'static, ()> + Send + Sync>;

pub struct Backend {
    pub name: String,
    pub address: SocketAddr,
    port: Port,
    serve: Serve,
    state: Arc<State>,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

#[derive(Default)]
struct State {
    failing: AtomicBool,
    connections: AtomicUsize,
    seen: Mutex<Vec<Seen>>,
}

impl Backend {
    /// Reads each request, keeps it for [`Self::seen`], and answers with its name.
    pub fn start(name: &str) -> Self {
        let (state, text) = (Arc::<State>::default(), name.to_owned());
        Self::http(name, state.clone(), move |request| {
            let (state, text) = (state.clone(), text.clone());
            async move {
                let (head, body) = request.into_parts();
                if let Ok(body) = body.collect().await {
                    state.seen.lock().unwrap().push(Seen { head, body: body.to_bytes() });
                }
                Response::new(full(text))
            }
        })
    }

    /// Several of [`Self::start`].
    pub fn several<const N: usize>(names: [&str; N]) -> [Self; N] {
        names.map(Self::start)
    }

    /// Answers HTTP/1 with `handler`, but for `/healthz`, which follows [`Self::set_healthy`].
    pub fn with<F: Future<Output = Response<Body>> + Send + 'static>(
        name: &str,
        handler: impl Fn(Request<Incoming>) -> F + Send + Sync + 'static,
    ) -> Self {
        Self::http(name, Arc::default(), handler)
    }

    /// Answers HTTP/2 alone, with `handler`.
    pub fn http2<B, F>(
        name: &str,
        handler: impl Fn(Request<Incoming>) -> F + Copy + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Response<B>> + Send + 'static,
        B: hyper::body::Body<Data: Send, Error: Into<BodyError>> + Send + 'static,
    {
        let service = service_fn(move |request| handler(request).map(Ok::<_, Infallible>));
        Self::raw(name, move |socket| {
            let builder = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
            builder.serve_connection(TokioIo::new(socket), service).map(drop)
        })
    }

    /// Hands every connection to `serve`, those of health checks too.
    pub fn raw<F: Future<Output = ()> + Send + 'static>(
        name: &str,
        serve: impl Fn(TcpStream) -> F + Send + Sync + 'static,
    ) -> Self {
        Self::new(name, Arc::default(), Arc::new(move |socket| serve(socket).boxed()))
    }

    fn http<F: Future<Output = Response<Body>> + Send + 'static>(
        name: &str,
        state: Arc<State>,
        handler: impl Fn(Request<Incoming>) -> F + Send + Sync + 'static,
    ) -> Self {
        let (handler, health) = (Arc::new(handler), state.clone());
        let service = service_fn(move |request: Request<Incoming>| {
            let (handler, failing) = (handler.clone(), health.failing.load(SeqCst));
            async move {
                if request.uri().path() != "/healthz" {
                    return Ok::<_, Infallible>(handler(request).await);
                }
                let status = if failing { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::OK };
                Ok(Response::builder().status(status).body(full("")).unwrap())
            }
        });
        let serve = move |socket| {
            let mut builder = hyper::server::conn::http1::Builder::new();
            let connection =
                builder.max_headers(2000).serve_connection(TokioIo::new(socket), service.clone());
            connection.with_upgrades().map(drop).boxed()
        };
        Self::new(name, state, Arc::new(serve))
    }

    fn new(name: &str, state: Arc<State>, serve: Serve) -> Self {
        let port = Port::reserve();
        let mut backend =
            Self { name: name.into(), address: port.address, port, serve, state, running: None };
        backend.restart();
        backend
    }

    /// Closes the port and every connection, as a crash would.
    pub async fn stop(&mut self) {
        let (stop, task) = self.running.take().expect("a running backend");
        drop(stop);
        task.await.unwrap();
    }

    pub fn restart(&mut self) {
        let (listener, serve, state) =
            (self.port.listen(1024), self.serve.clone(), self.state.clone());
        let (stop, mut stopped) = oneshot::channel();
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            loop {
                tokio::select! {
                    Ok((socket, _)) = listener.accept() => {
                        state.connections.fetch_add(1, SeqCst);
                        connections.spawn(serve(socket));
                    }
                    Some(_) = connections.join_next() => {}
                    _ = &mut stopped => break,
                }
            }
            // A child that another test is starting may hold a copy of the socket for a moment.
            let _ = SockRef::from(&listener).shutdown(Shutdown::Both);
            connections.shutdown().await;
        });
        self.running = Some((stop, task));
    }

    pub fn set_healthy(&self, healthy: bool) {
        self.state.failing.store(!healthy, SeqCst);
    }

    /// The connections accepted so far, those of health checks too.
    pub fn connections(&self) -> usize {
        self.state.connections.load(SeqCst)
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.state.seen.lock().unwrap().clone()
    }

    /// Its entry in `upstreams`, with `more` such as `weight = 2`.
    pub fn entry(&self, more: &str) -> String {
        upstream_entry(&self.name, self.address, more)
    }

    /// The `upstreams = […]` line for `backends`.
    pub fn upstreams<'a>(backends: impl IntoIterator<Item = &'a Self>) -> String {
        upstreams(backends.into_iter().map(|backend| backend.entry("")))
    }
}
