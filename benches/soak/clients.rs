//! Clients that never retry, and that tell failures due to a kill or a drain from all others.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use futures_util::{SinkExt, StreamExt};
use testkit::websocket;
use testkit::{Connection, soon};
use tokio::net::TcpStream;
use tokio::time::{Interval, MissedTickBehavior, interval_at};
use tokio_rustls::client::TlsStream;
use tokio_tungstenite::client_async;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;

use crate::deployment::{Deployment, HOST, HTTP2_PATH};

pub const RETURNING_CLIENTS: usize = 32;
pub const NEW_CLIENTS: usize = 4;
const WEBSOCKETS: usize = 32;
const PAUSE: Duration = Duration::from_millis(500);
/// A client reconnects after this many requests or messages.
const CONNECTION_LIFE: usize = 200;
const MAX_BODY: usize = 32 << 10;

#[derive(Default)]
pub struct Totals {
    pub requests: usize,
    pub messages: usize,
    /// The `x-id` of each POST that an upstream's process answered.
    pub posts: Vec<String>,
    pub reconnections: usize,
    pub requests_killed: usize,
    pub sockets_closed: usize,
    pub keys_moved: usize,
    /// Failures that no kill or drain explains.
    pub faults: usize,
}

pub struct Clients<'a> {
    deployment: &'a Deployment,
    end: Instant,
    totals: RefCell<Totals>,
}

impl<'a> Clients<'a> {
    pub async fn run(deployment: &'a Deployment, end: Instant) -> Totals {
        let clients = Self { deployment, end, totals: RefCell::default() };
        tokio::join!(
            join_all((0..RETURNING_CLIENTS).map(|number| clients.returning_client(number))),
            join_all((0..NEW_CLIENTS).map(|number| clients.new_client(number))),
            join_all((0..WEBSOCKETS).map(|number| clients.chat(number))),
        );
        clients.totals.into_inner()
    }

    /// Keeps one key in use, which only a kill or `drain --within` may move.
    async fn returning_client(&self, number: usize) {
        let (user, mut pace) = (format!("returning-{number}"), pace());
        let mut home: Option<(String, Instant)> = None;
        while Instant::now() < self.end {
            let mut connection = self.connect(number).await;
            for _ in (0..CONNECTION_LIFE).take_while(|_| Instant::now() < self.end) {
                pace.tick().await;
                let sent = Instant::now();
                let Some(now) = self.ask(&mut connection, number, &user).await else { break };
                match home.replace((now.clone(), sent)) {
                    Some((old, since))
                        if old != now && self.deployment.has_lost_keys_since(&old, since) =>
                    {
                        self.totals.borrow_mut().keys_moved += 1;
                    }
                    Some((old, _)) if old != now => self.fault(&user, format!("{old} to {now}")),
                    _ => {}
                }
            }
        }
    }

    /// Brings a new connection and a new key each time.
    async fn new_client(&self, number: usize) {
        let mut pace = pace();
        for visit in (0..).take_while(|_| Instant::now() < self.end) {
            pace.tick().await;
            let user = format!("new-{number}-{visit}");
            let began = Instant::now();
            let upstream = self.ask(&mut self.connect(visit).await, visit, &user).await;
            if upstream.is_some_and(|it| self.deployment.has_drained_since(&it, began)) {
                self.fault(&user, "a new key went to a draining upstream".to_owned());
            }
        }
    }

    async fn chat(&self, number: usize) {
        let (user, mut pace) = (format!("chat-{number}"), pace());
        while Instant::now() < self.end {
            pace.tick().await;
            let mut request =
                format!("wss://{HOST}{}", websocket::PATH).into_client_request().unwrap();
            request.headers_mut().insert("x-user", user.parse().unwrap());
            let (stream, opened) = (self.connect_tls(false).await, Instant::now());
            let (mut socket, response) = match soon("a 101", client_async(request, stream)).await {
                Ok(accepted) => accepted,
                Err(error) => {
                    self.lose_request(&user, opened, error.to_string());
                    continue;
                }
            };
            let upstream = response.headers()["x-upstream"].to_str().unwrap();
            let mut alive = opened;
            for _ in (0..CONNECTION_LIFE).take_while(|_| Instant::now() < self.end) {
                pace.tick().await;
                let (message, sent) =
                    (Message::text(fastrand::u64(..).to_string()), Instant::now());
                let _ = socket.send(message.clone()).await;
                match soon("an echo", socket.next()).await {
                    Some(Ok(echo)) if echo == message => self.totals.borrow_mut().messages += 1,
                    _ if self.deployment.has_lost_keys_since(upstream, alive) => {
                        self.totals.borrow_mut().sockets_closed += 1;
                        break;
                    }
                    other => {
                        self.fault(&user, format!("{other:?} from {upstream}"));
                        break;
                    }
                }
                alive = sent;
            }
        }
    }

    /// The low bits of `kind` choose the version and TLS.
    async fn connect(&self, kind: usize) -> Connection {
        let (http2, tls) = (kind & 1 != 0, kind & 2 != 0);
        match tls {
            true => Connection::over(self.connect_tls(http2).await, http2).await,
            false => {
                Connection::over(Connection::socket(self.deployment.ringway.address()).await, http2)
                    .await
            }
        }
    }

    async fn connect_tls(&self, http2: bool) -> TlsStream<TcpStream> {
        let socket = Connection::socket(self.deployment.ringway.listeners()[1]).await;
        let handshake =
            self.deployment.tls[usize::from(http2)].connect(HOST.try_into().unwrap(), socket);
        soon("a handshake", handshake).await.unwrap()
    }

    /// Gives the upstream that answered. The third bit of `kind` chooses the pool.
    async fn ask(&self, connection: &mut Connection, kind: usize, user: &str) -> Option<String> {
        let path = if kind & 4 != 0 { HTTP2_PATH } else { "/" };
        let (method, size) =
            if fastrand::bool() { ("POST", fastrand::usize(..MAX_BODY)) } else { ("GET", 0) };
        self.totals.borrow_mut().requests += 1;
        let (id, sent) = (self.totals.borrow().requests.to_string(), Instant::now());
        let headers = [("x-user", user), ("x-id", &id)];
        match connection.try_send(method, path, &headers, vec![0; size]).await {
            Ok(reply) if reply.status == 200 => {
                self.totals
                    .borrow_mut()
                    .posts
                    .extend((method == "POST" && path == "/").then_some(id));
                Some(reply.text().to_owned())
            }
            // A replaced process closes its connections. If that was seen before a byte of the
            // request was written, any client would just reconnect.
            Err(error) if error.is_canceled() || error.is_closed() => {
                self.totals.borrow_mut().reconnections += 1;
                None
            }
            other => {
                self.lose_request(user, sent, format!("{method} {path}: {other:?}"));
                None
            }
        }
    }

    fn lose_request(&self, user: &str, sent: Instant, outcome: String) {
        match self.deployment.has_killed_since(sent) {
            true => self.totals.borrow_mut().requests_killed += 1,
            false => self.fault(user, outcome),
        }
    }

    fn fault(&self, user: &str, what: String) {
        eprintln!("{user}: {what}; last kill: {}", self.deployment.last_kill());
        self.totals.borrow_mut().faults += 1;
    }
}

fn pace() -> Interval {
    let mut pace = interval_at((Instant::now() + PAUSE.mul_f64(fastrand::f64())).into(), PAUSE);
    pace.set_missed_tick_behavior(MissedTickBehavior::Skip);
    pace
}
