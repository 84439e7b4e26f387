//! Sessions and rooms that stay in use while something happens, and what it costs them.

use std::cell::Cell;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::future::join_all;
use testkit::backend_process::{DROP_AT, LOGIN};
use testkit::websocket::{self, WebSocket};
use testkit::{Connection, get};
use tokio::net::TcpStream;
use tokio::time::{Instant, MissedTickBehavior, interval};

/// In a round, each session makes a request, and each room has a visitor.
const ROUND: Duration = Duration::from_secs(1);
const MOST_ROUNDS: usize = 120;
const UPGRADE: [(&str, &str); 4] = [
    ("connection", "upgrade"),
    ("upgrade", "websocket"),
    ("sec-websocket-version", "13"),
    ("sec-websocket-key", "dGhlIHNhbXBsZSBub25jZQ=="),
];

#[derive(Clone, Copy, PartialEq)]
enum Usage {
    /// The key is an id that a server made.
    Session,
    /// The key is a name that the clients chose.
    Room,
}

struct Key {
    text: String,
    usage: Usage,
    /// The server that has its state. If that has died, the next to answer takes its place.
    home: Option<String>,
    /// A room's first member, who stays connected.
    member: Option<WebSocket>,
    has_strayed: bool,
}

#[derive(Default)]
pub struct Damage {
    /// Sessions with a request that another server answered.
    pub sessions_lost: usize,
    /// Rooms with a visitor who reached another server, or whose member was disconnected.
    pub rooms_split: usize,
    pub requests_failed: usize,
    pub longest_wait: Duration,
}

impl Damage {
    fn add(&mut self, key: &Key) {
        match key.usage {
            Usage::Session => self.sessions_lost += usize::from(key.has_strayed),
            Usage::Room => self.rooms_split += usize::from(key.has_strayed),
        }
    }
}

pub struct Users {
    proxy: SocketAddr,
    keys: Vec<Key>,
    rooms_opened: usize,
    damage: Damage,
}

impl Users {
    /// Starts `count` sessions and as many rooms.
    pub async fn arrive(proxy: SocketAddr, count: usize) -> Self {
        let mut users =
            Self { proxy, keys: Vec::new(), rooms_opened: 0, damage: Damage::default() };
        for usage in [Usage::Session, Usage::Room].repeat(count) {
            let key = users.begin(usage).await;
            users.keys.push(key);
        }
        users
    }

    /// Uses every key in rounds while `event` runs, and for one whole round after it. No request
    /// waits for an earlier one, so a stalled server does not slow its users down.
    pub async fn during(&mut self, event: impl Future<Output = ()>) {
        let (is_over, count) = (Cell::new(false), self.keys.len());
        let mut ticks = interval(ROUND / count as u32);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let traffic = async {
            let (mut visits, mut left) = (Vec::new(), count);
            for key in self.keys.iter().cycle().take(MOST_ROUNDS * count) {
                ticks.tick().await;
                visits.push(tokio::spawn(visit(self.proxy, key.usage, key.text.clone(), None)));
                left -= usize::from(is_over.get());
                if left == 0 {
                    break;
                }
            }
            join_all(visits).await
        };
        let event = async {
            event.await;
            is_over.set(true);
        };
        let (visits, ()) = tokio::join!(traffic, event);
        for (number, visit) in visits.into_iter().enumerate() {
            self.record(number % count, visit.unwrap());
        }
    }

    /// One session makes a request whose handler closes the connection instead of answering.
    pub async fn send_dropped_request(&mut self) {
        let Key { usage, text, home, .. } = &self.keys[0];
        let visit = visit(self.proxy, *usage, text.clone(), home.clone()).await;
        self.record(0, visit);
    }

    /// The sessions and rooms on `server` end, and as many new ones begin. Those that begin there
    /// count as lost, since the server is about to stop.
    pub async fn turn_over(&mut self, server: &str) {
        for index in 0..self.keys.len() {
            if self.keys[index].home.as_deref() == Some(server) {
                let mut new = self.begin(self.keys[index].usage).await;
                new.has_strayed = new.home.as_deref() == Some(server);
                let old = std::mem::replace(&mut self.keys[index], new);
                self.end(old).await;
            }
        }
    }

    /// No proxy can save what was on a dead server, so its keys may move once at no cost.
    pub fn write_off(&mut self, server: &str) {
        for key in self.keys.iter_mut().filter(|key| key.home.as_deref() == Some(server)) {
            (key.home, key.member) = (None, None);
        }
    }

    pub async fn leave(mut self) -> Damage {
        for key in std::mem::take(&mut self.keys) {
            self.end(key).await;
        }
        self.damage
    }

    async fn begin(&mut self, usage: Usage) -> Key {
        let (text, home, member) = match usage {
            Usage::Session => {
                let login = get(self.proxy, LOGIN, &[]).await;
                let id = login.header("x-session").expect("a session's id");
                (id.to_owned(), login.text().to_owned(), None)
            }
            Usage::Room => {
                self.rooms_opened += 1;
                let name = format!("room-{}", self.rooms_opened);
                let (member, headers) = WebSocket::open(self.proxy, &name).await;
                (name, headers["x-server"].to_str().unwrap().to_owned(), Some(member))
            }
        };
        Key { text, usage, home: Some(home), member, has_strayed: false }
    }

    async fn end(&mut self, mut key: Key) {
        if let Some(member) = &mut key.member {
            key.has_strayed |= !member.echoes().await;
        }
        self.damage.add(&key);
    }

    fn record(&mut self, index: usize, visit: Visit) {
        self.damage.longest_wait = self.damage.longest_wait.max(visit.wait);
        let key = &mut self.keys[index];
        match visit.server {
            Some(server) => key.has_strayed |= *key.home.get_or_insert(server.clone()) != server,
            None => self.damage.requests_failed += 1,
        }
    }
}

struct Visit {
    /// Who answered, unless the request failed.
    server: Option<String>,
    wait: Duration,
}

/// A GET, or a WebSocket that leaves at once, on a connection of its own.
async fn visit(proxy: SocketAddr, usage: Usage, key: String, drop_at: Option<String>) -> Visit {
    let mut headers = vec![("x-user", &*key)];
    headers.extend(drop_at.as_deref().map(|server| (DROP_AT, server)));
    let start = Instant::now();
    let server = async {
        let mut connection = Connection::over(TcpStream::connect(proxy).await.ok()?, false).await;
        if usage == Usage::Session {
            let reply = connection.try_send("GET", "/", &headers, "").await.ok()?;
            return (reply.status == 200).then(|| reply.text().to_owned());
        }
        headers.extend(UPGRADE);
        let reply = connection.try_send("GET", websocket::PATH, &headers, "").await.ok()?;
        reply.header("x-server").map(str::to_owned)
    };
    Visit { server: server.await, wait: start.elapsed() }
}
