//! `ringway demo` does what it prints.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::process::Stdio;

use rustix::process::Signal;
use testkit::{Connection, Metrics, Port, binary, eventually, get, send_signal, soon};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use super::*;

const ANY_PORTS: [&str; 7] = ["demo", "--port", "0", "--admin-port", "0", "--backend-port", "0"];

#[tokio::test]
async fn the_printed_steps_show_stickiness_failure_and_recovery() {
    let mut command = Command::new(binary());
    let temporary = TempDir::new().unwrap();
    command.args(ANY_PORTS).arg("--traffic").current_dir("/").stderr(Stdio::null());
    command.env("TMPDIR", temporary.path());
    let mut child = command.stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let mut address_in = async |step: &str| -> SocketAddr {
        loop {
            let line = soon("the guide", lines.next_line()).await.unwrap().unwrap();
            if line.contains(step) {
                return line
                    .split("http://")
                    .nth(1)
                    .unwrap()
                    .split('/')
                    .next()
                    .unwrap()
                    .parse()
                    .unwrap();
            }
        }
    };
    let proxy = address_in("X-User-Id").await;
    let (backend, admin) = (address_in("/fail").await, address_in("/metrics").await);

    let alice = async || get(proxy, "/", &[("x-user-id", "alice")]).await.text().to_owned();
    assert_eq!(alice().await, "alice is served by b\n");
    Connection::http1(backend).await.send("POST", "/fail", &[], "").await;
    eventually("alice to move", async || !alice().await.contains("by b")).await;
    Connection::http1(backend).await.send("POST", "/recover", &[], "").await;
    eventually("alice to return", async || alice().await.contains("by b")).await;

    let metrics = Metrics(get(admin, "/metrics", &[]).await.text().to_owned());
    let requests =
        |upstream| metrics.sum("ringway_upstream_requests_total", &[("upstream", upstream)]);
    assert!(["a", "b", "c"].map(requests).iter().all(|&count| count > 0.0), "no traffic");
}

#[tokio::test]
async fn a_busy_port_is_a_clear_error() {
    let port = Port::reserve();
    let (_listener, number) = (port.listen(8), port.address.port().to_string());
    for flag in [1, 3, 5] {
        let mut args = ANY_PORTS;
        args[flag + 1] = &number;
        let message = format!("cannot listen on {}", port.address);
        ringway(Path::new("/"), &args).await.assert_refused(&[&message, args[flag]]);
    }
}

struct Demo {
    child: Child,
    guide: Vec<String>,
}

impl Demo {
    /// Reads the guide up to the line that has `last`.
    async fn start(temporary: &Path, last: &str) -> Self {
        let mut command = Command::new(binary());
        command.args(ANY_PORTS).env("TMPDIR", temporary).stderr(Stdio::null());
        let mut child = command.stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let mut guide = Vec::<String>::new();
        while !guide.last().is_some_and(|line| line.contains(last)) {
            guide.push(soon("the guide", lines.next_line()).await.unwrap().unwrap());
        }
        Self { child, guide }
    }

    /// What the guide first has between `start` and `end`, or the end of that line.
    fn printed(&self, start: &str, end: &str) -> &str {
        let (_, rest) = self.guide.iter().find_map(|line| line.split_once(start)).expect(start);
        rest.split(end).next().unwrap()
    }

    async fn backend_of(&self, user: &str) -> String {
        let proxy = self.printed("balancing http://", " ").parse().unwrap();
        let reply = get(proxy, "/", &[("x-user-id", user)]).await;
        reply.header("x-upstream").unwrap().to_owned()
    }

    async fn admin(&self, target: &str) -> testkit::Reply {
        get(self.printed("page: http://", "/").parse().unwrap(), target, &[]).await
    }

    async fn metric(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        Metrics(self.admin("/metrics").await.text().to_owned()).sum(name, labels)
    }

    fn signal(&self, signal: Signal) {
        assert_eq!(self.child.id(), self.printed("kill -HUP ", " ").parse().ok());
        send_signal(&self.child, signal);
    }
}

#[tokio::test]
async fn the_users_reach_every_backend_and_no_failure_sends_them_all_one_way() {
    let temporary = TempDir::new().unwrap();
    let demo = Demo::start(temporary.path(), "/metrics").await;
    let mut routes = BTreeSet::new();
    for user in demo.printed("for user in ", ";").split(' ') {
        let location = demo.admin(&format!("/api/locate?key={user}")).await.json();
        let fallback = location["fallbacks"][0].as_str().unwrap();
        routes.insert(demo.backend_of(user).await + fallback);
    }
    assert_eq!(Vec::from_iter(routes), ["ab", "ac", "ba", "bc", "ca", "cb"]);
}

#[tokio::test]
async fn the_scale_out_moves_what_plan_said_but_for_the_key_in_use() {
    let temporary = TempDir::new().unwrap();
    let mut demo = Demo::start(temporary.path(), "drain d").await;
    let directory = Path::new(demo.printed("cd '", "'")).to_owned();
    let mut args = vec!["plan", "--json"];
    args.extend(demo.printed("' plan ", "\n").split(' '));
    let plan: serde_json::Value =
        serde_json::from_str(&ringway(&directory, &args).await.stdout).unwrap();
    let serve = async |file: &str, reloads: f64| {
        let target = demo.printed(&format!("cp {file} "), " ");
        fs::copy(directory.join(file), directory.join(target)).unwrap();
        demo.signal(Signal::HUP);
        let done = || demo.metric("ringway_config_reloads_total", &[("result", "success")]);
        eventually("the reload", async || done().await == reloads).await;
    };

    serve("hold.toml", 1.0).await;
    assert_eq!(demo.backend_of("alice").await, "b");
    serve("four.toml", 2.0).await;
    assert_eq!([demo.backend_of("alice").await, demo.backend_of("dave").await], ["b", "d"]);
    let planned = ringway(&directory, &["locate", "--config", "four.toml", "alice", "dave"]).await;
    assert_eq!(planned.stdout, "alice\td\ndave\td\n");
    let share = demo.metric("ringway_upstream_key_share", &[("upstream", "d")]).await;
    assert!((share - plan["pools"]["web"]["moved"].as_f64().unwrap()).abs() < 1e-9, "{plan}");

    let words = demo.printed("' drain ", " &&").split(' ');
    let drained = ringway(&directory, &Vec::from_iter(["drain"].into_iter().chain(words))).await;
    assert_eq!(drained.stdout, "d is drained.\n");
    assert_ne!(demo.backend_of("dave").await, "d");

    demo.signal(Signal::INT);
    assert!(soon("the demo to end", demo.child.wait()).await.unwrap().success());
    assert!(!directory.exists());
}

#[tokio::test]
async fn it_serves_where_it_can_write_no_file() {
    let demo = Demo::start(&TempDir::new().unwrap().path().join("none"), "set TMPDIR").await;
    assert_eq!(demo.backend_of("alice").await, "b");
}
