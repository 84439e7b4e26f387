//! A headless Chromium that can reach only loopback, driven over WebDriver.
//!
//! A trace still shows Chromium's test for an IPv6 route: a `connect` on a UDP socket, which sends
//! no packet.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::process::Stdio;

use serde_json::{Value, json};
use tempfile::TempDir;
use testkit::{Connection, PATIENCE, on_path, soon};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

const FLAGS: [&str; 10] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    // Over a pipe, the browser ends when its driver does.
    "--remote-debugging-pipe",
];

pub struct Chromium {
    address: SocketAddr,
    /// The path that commands start with.
    session: String,
    _driver: Child,
    _files: TempDir,
}

impl Chromium {
    pub async fn start() -> Self {
        let (browser, files) = (on_path("chromium", "chromium"), TempDir::new().unwrap());
        let mut command = Command::new(on_path("chromedriver", "chromium-driver"));
        for variable in ["TMPDIR", "XDG_CONFIG_HOME", "XDG_CACHE_HOME"] {
            command.env(variable, files.path());
        }
        command.arg("--port=0").stdout(Stdio::piped()).stderr(Stdio::null()).kill_on_drop(true);
        let (driver, port) = start_driver(&mut command).await;
        let address = (Ipv4Addr::LOCALHOST, port).into();
        let mut chromium =
            Self { address, session: "/session".into(), _driver: driver, _files: files };

        let mut flags = FLAGS.to_vec();
        if rustix::process::geteuid().is_root() {
            flags.push("--no-sandbox");
        }
        let capabilities = json!({ "capabilities": { "alwaysMatch": {
            "goog:chromeOptions": { "binary": browser, "args": flags },
            "goog:loggingPrefs": { "browser": "WARNING" },
        } } });
        let session = chromium.command("", capabilities).await;
        chromium.session = format!("/session/{}", session["sessionId"].as_str().unwrap());
        chromium
    }

    pub async fn command(&self, path: &str, body: Value) -> Value {
        let target = format!("{}{path}", self.session);
        let mut connection = Connection::http1(self.address).await;
        let reply =
            connection.send("POST", &target, &[("host", "localhost")], body.to_string()).await;
        assert_eq!(reply.status, 200, "{path} {body}: {}", reply.text());
        reply.json()["value"].take()
    }

    /// A command of the DevTools protocol.
    pub async fn devtools(&self, method: &str, parameters: Value) {
        self.command("/goog/cdp/execute", json!({ "cmd": method, "params": parameters })).await;
    }
}

/// chromedriver takes a port that is free on IPv6, and exits if that one is taken on IPv4.
async fn start_driver(command: &mut Command) -> (Child, u16) {
    let mut output = Vec::new();
    for _ in 0..10 {
        let mut driver = command.spawn().unwrap();
        let mut lines = BufReader::new(driver.stdout.as_mut().unwrap()).lines();
        while let Some(line) = soon("chromedriver", lines.next_line()).await.unwrap() {
            if let Some((_, port)) = line.split_once("successfully on port ") {
                return (driver, port.trim_end_matches('.').parse().unwrap());
            }
            output.push(line);
        }
    }
    panic!("chromedriver does not start: {output:#?}");
}

impl Drop for Chromium {
    /// Waits for the browser to quit, so that it writes no more to its files.
    fn drop(&mut self) {
        let _ = TcpStream::connect(self.address).and_then(|mut socket| {
            socket.set_read_timeout(Some(PATIENCE))?;
            socket.write_all(b"GET /shutdown HTTP/1.1\r\nHost: localhost\r\n\r\n")?;
            socket.read(&mut [0; 1024])
        });
    }
}
