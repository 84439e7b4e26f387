//! An upstream in a process of its own, which can be killed and frozen.

use std::error::Error;
use std::fs::{self, File};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{ExitCode, Stdio};
use std::sync::Arc;

use http::{Method, Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use rustix::process::Signal;
use tempfile::NamedTempFile;
use tokio::net::TcpSocket;
use tokio::process::{Child, Command};

use crate::{Body, Port, full, send_signal, wait_until_listening, websocket};

/// Answers with a new id in `x-session`.
pub const LOGIN: &str = "/login";
/// The backend that this header names closes the connection instead of answering.
pub const DROP_AT: &str = "x-drop-at";
/// Has room for all who connect while the backend is frozen.
const BACKLOG: u32 = 4096;

/// The command line with which the program starts itself as one.
#[derive(clap::Subcommand)]
pub enum Role {
    #[command(hide = true)]
    Backend { name: String, address: SocketAddr, journal: PathBuf },
}

pub struct BackendProcess {
    pub name: &'static str,
    pub port: Port,
    /// The `x-id` of each POST, written before its answer, so that it outlasts a kill.
    journal: NamedTempFile,
    child: Option<Child>,
}

impl BackendProcess {
    pub async fn three() -> [Self; 3] {
        Self::several(["a", "b", "c"]).await
    }

    pub async fn several<const N: usize>(names: [&'static str; N]) -> [Self; N] {
        let mut backends = names.map(|name| {
            let (port, journal) = (Port::reserve(), NamedTempFile::new().unwrap());
            Self { name, port, journal, child: None }
        });
        for backend in &mut backends {
            backend.start().await;
        }
        backends
    }

    pub async fn start(&mut self) {
        let address = self.port.address;
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["backend", self.name, &address.to_string()]).arg(self.journal.path());
        self.child = Some(command.stdin(Stdio::piped()).kill_on_drop(true).spawn().unwrap());
        wait_until_listening(address).await;
    }

    pub async fn kill(&mut self) {
        self.child.take().expect("a running backend").kill().await.unwrap();
    }

    pub fn signal(&self, which: Signal) {
        send_signal(self.child.as_ref().expect("a running backend"), which);
    }

    pub fn posts(&self) -> Vec<String> {
        fs::read_to_string(&self.journal).unwrap().lines().map(str::to_owned).collect()
    }
}

impl Role {
    /// Runs the backend. It ends with its parent, which holds its standard input.
    pub async fn serve(self) -> ExitCode {
        let Self::Backend { name, address, journal } = self;
        std::thread::spawn(|| {
            let _ = io::copy(&mut io::stdin(), &mut io::sink());
            std::process::exit(0);
        });
        let journal = Arc::new(File::options().append(true).open(journal).unwrap());
        let service = service_fn(move |request| respond(request, name.clone(), journal.clone()));
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        socket.bind(address).unwrap();
        let listener = socket.listen(BACKLOG).unwrap();
        while let Ok((socket, _)) = listener.accept().await {
            let _ = socket.set_nodelay(true);
            let connection = Builder::new().serve_connection(TokioIo::new(socket), service.clone());
            tokio::spawn(connection.with_upgrades());
        }
        ExitCode::FAILURE
    }
}

async fn respond(
    request: Request<Incoming>,
    name: String,
    journal: Arc<File>,
) -> Result<Response<Body>, Box<dyn Error + Send + Sync>> {
    if request.headers().get(DROP_AT).is_some_and(|target| *target == name) {
        return Err("the request is dropped".into());
    }
    if request.uri().path() == websocket::PATH {
        let mut response = websocket::accept(request);
        response.headers_mut().insert("x-server", name.parse().unwrap());
        return Ok(response);
    }
    if request.uri().path() == LOGIN {
        let session =
            Response::builder().header("x-session", format!("{name}-{}", fastrand::u64(..)));
        return Ok(session.body(full(name)).unwrap());
    }
    if request.method() == Method::POST {
        (&*journal).write_all(&[request.headers()["x-id"].as_bytes(), b"\n"].concat()).unwrap();
    }
    request.into_body().collect().await?;
    Ok(Response::new(full(name)))
}
