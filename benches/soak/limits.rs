//! Tries each fixed limit from just below and just above, under a cap on memory.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use http::Response;
use http_body_util::BodyExt;
use tempfile::TempDir;
use testkit::report::Report;
use testkit::{
    Backend, Connection, Ringway, config, eventually, full, get, raise_file_limit, soon,
    under_memory_cap,
};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::sync::Barrier;
use tokio::time::{sleep, timeout};

use crate::MEMORY_CAP_MIB;

/// Long enough to say that something does not happen.
const QUIET_PERIOD: Duration = Duration::from_secs(3);
/// The cap is on address space, and a growing buffer maps more than twice what it holds.
const CAP_WITH_BUFFERS_MIB: usize = 1024;

struct LimitTests<'a> {
    report: &'a mut Report,
    binary: &'a Path,
    cap_mib: usize,
}

pub async fn run(report: &mut Report, binary: &Path) {
    raise_file_limit();
    let title =
        format!("Limits, with at most {MEMORY_CAP_MIB} MiB, or {CAP_WITH_BUFFERS_MIB} for buffers");
    report.table(&title, &["Limit", "At it", "Past it"]);
    let mut trial = LimitTests { report, binary, cap_mib: MEMORY_CAP_MIB };
    trial.requests().await;
    trial.refusals().await;
    trial.responses().await;
    trial.idle_upstream_connections().await;
    trial.admin_connections().await;
    trial.configurations().await;
    trial.cap_mib = CAP_WITH_BUFFERS_MIB;
    trial.request_buffers().await;
}

impl LimitTests<'_> {
    async fn start(&self, listener: &str, pool: &str, backend: &Backend) -> Ringway {
        let pool = format!("{pool}\nconnect_timeout = '20s'\n{}", Backend::upstreams([backend]));
        let text = config(listener, &pool)
            .replace("workers = 2", "workers = 1\naccess_log = 'access.log'");
        let ringway = Ringway::spawn(
            TempDir::new().unwrap(),
            &text,
            under_memory_cap(self.binary, self.cap_mib),
        );
        ringway.ready().await;
        ringway
    }

    fn judge(&mut self, limit: &str, outcomes: [String; 2], expected: [&str; 2]) {
        self.report.row(&[&limit, &outcomes[0], &outcomes[1]]);
        self.report.require(outcomes == expected, &format!("{limit}: {expected:?}"));
    }

    async fn around(
        &mut self,
        (name, limit): (&str, usize),
        expected: [&str; 2],
        outcome: impl AsyncFn(usize) -> String,
    ) {
        let outcomes = [outcome(limit).await, outcome(limit + 1).await];
        self.judge(&format!("{name}: {limit}"), outcomes, expected);
    }

    async fn requests(&mut self) {
        let backend = Backend::start("a");
        let ringway = self.start("max_header_size = '1MiB'", "", &backend).await;
        let send = async |target: &str, host: &str, fields: usize| {
            let fields = "x: v\r\n".repeat(fields);
            statuses(&ringway, format!("GET {target} HTTP/1.0\r\nHost: {host}\r\n{fields}\r\n"))
                .await
        };
        let host = async |size| send("/", &"h".repeat(size), 0).await;
        self.around(("Bytes of a host", 260), ["200", "400"], host).await;
        let target = async |size| send(&"/".repeat(size), "h", 0).await;
        self.around(("Bytes of a target", 65_534), ["200", "431"], target).await;
        let fields = async |count| send("/", "h", count - 1).await;
        self.around(("Fields of a request", 1024), ["200", "431"], fields).await;
        let logged = async |size| {
            let letter = if size % 2 == 0 { "y" } else { "z" };
            send(&format!("/{}", letter.repeat(size - 1)), "h", 0).await;
            let log = || fs::read_to_string(ringway.path("access.log")).unwrap();
            let target = || {
                Some(log().split_once(&format!("/{letter}"))?.1.find(|c| !letter.contains(c))? + 2)
            };
            eventually("the log line", async || target().is_some()).await;
            format!("{} logged", target().unwrap())
        };
        self.around(("Bytes of a logged target", 4096), ["4096 logged"; 2], logged).await;
    }

    async fn refusals(&mut self) {
        let backend = Backend::start("a");
        let ringway = self.start("", "key = 'query:k'\nmissing_key = 'reject'", &backend).await;
        let unread = async |size| {
            let head = format!("POST / HTTP/1.1\r\nHost: h\r\nContent-Length: {size}\r\n\r\n");
            statuses(&ringway, head + &"x".repeat(size) + "GET /?k=1 HTTP/1.0\r\n\r\n").await
        };
        self.around(("Bytes of an unread body", 1 << 20), ["400 200", "400"], unread).await;

        let ringway = self.start("max_connections = 1", "", &backend).await;
        let last_of = async |count| {
            ringway.wait_for_metric("ringway_listener_connections", &[], 0.0).await;
            let _others = join_all((0..count).map(|_| Connection::socket(ringway.address()))).await;
            ringway.wait_for_metric("ringway_listener_connections", &[], count as f64).await;
            let status = statuses(&ringway, String::new()).await;
            if status.is_empty() { "closed".to_owned() } else { status }
        };
        self.around(("Connections being refused", 256), ["503", "closed"], last_of).await;
    }

    async fn request_buffers(&mut self) {
        const BODY: usize = 16 << 20;
        let backend = Backend::with("a", |request| async {
            let mut body = request.into_body();
            while let Some(Ok(_)) = body.frame().await {}
            Response::new(full(""))
        });
        let head = format!("POST / HTTP/1.0\r\nContent-Length: {BODY}\r\n\r\n");
        let (all_but_one, mut outcomes) =
            ([head.as_bytes(), &vec![0; BODY - 1]].concat(), Vec::new());
        for count in [16, 17] {
            let ringway = self.start("", "request_buffer = '16MiB'", &backend).await;
            let mut sockets = Vec::new();
            for _ in 0..count {
                sockets.push(Connection::socket(ringway.address()).await);
                sockets.last_mut().unwrap().write_all(&all_but_one).await.unwrap();
            }
            for mut socket in sockets {
                let mut reply = String::new();
                socket.write_all(b"x").await.unwrap();
                soon("a response", socket.read_to_string(&mut reply)).await.unwrap();
                assert!(reply.contains(" 200 "), "{reply}");
            }
            let full = ringway.metric("request_buffer_full_total", &[]).await;
            outcomes.push(if full > 0.0 { "streamed" } else { "buffered" }.to_owned());
        }
        self.judge(
            "Buffered bodies of 16 MiB: 16",
            outcomes.try_into().unwrap(),
            ["buffered", "streamed"],
        );
    }

    async fn responses(&mut self) {
        // The target says what to send: /STATUS/FIELDS/BYTES.
        let backend = Backend::raw("a", |socket| async move {
            let mut lines = BufReader::new(socket).lines();
            let Ok(Some(first)) = lines.next_line().await else { return };
            while lines.next_line().await.is_ok_and(|line| line.is_some_and(|it| !it.is_empty())) {}
            let numbers: Vec<usize> = first.split(['/', ' ']).flat_map(str::parse).collect();
            let [status, fields, bytes] = numbers[..] else { panic!("{first}") };
            let start =
                format!("HTTP/1.1 {status} Early Hints\r\n{}x: ", "x: v\r\n".repeat(fields - 1));
            let padding = "v".repeat(bytes.saturating_sub(start.len() + 4));
            let last = if status < 200 { "HTTP/1.1 200 OK\r\n\r\n" } else { "" };
            let response = format!("{start}{padding}\r\n\r\n{last}");
            let _ = lines.get_mut().write_all(response.as_bytes()).await;
        });
        let ringway = self.start("", "", &backend).await;
        let ask = async |status: usize, fields: usize, bytes: usize| {
            let line = format!("GET /{status}/{fields}/{bytes} HTTP/1.1");
            statuses(&ringway, format!("{line}\r\nHost: h\r\nConnection: close\r\n\r\n")).await
        };
        let (refused, dropped) = (["200", "502"], ["103 200", "200"]);
        self.around(("Bytes of a response's head", 256 << 10), refused, async |n| {
            ask(200, 1, n).await
        })
        .await;
        self.around(("Fields of a response", 1024), refused, async |n| ask(200, n, 0).await).await;
        self.around(("Bytes of a 1xx", 64 << 10), dropped, async |n| ask(103, 1, n).await).await;
    }

    async fn idle_upstream_connections(&mut self) {
        let mut kept = Vec::new();
        for count in [1024, 1025] {
            let all_in = Arc::new(Barrier::new(count));
            let backend = Backend::with("a", move |_| {
                let all_in = all_in.clone();
                async move {
                    all_in.wait().await;
                    Response::new(full(""))
                }
            });
            let ringway = self.start("", "", &backend).await;
            let before = descriptors(&ringway).await;
            join_all((0..count).map(|_| ringway.get("/", &[]))).await;
            ringway.wait_for_metric("ringway_listener_connections", &[], 0.0).await;
            kept.push(format!("{} kept", descriptors(&ringway).await - before));
        }
        self.judge("Idle upstream connections: 1024", kept.try_into().unwrap(), ["1024 kept"; 2]);
    }

    async fn admin_connections(&mut self) {
        let backend = Backend::start("a");
        let ringway = self.start("", "", &backend).await;
        let last_of = async |count| {
            let mut others = Vec::new();
            for _ in 1..count {
                others.push(Connection::socket(ringway.admin()).await);
            }
            let answer = timeout(QUIET_PERIOD, get(ringway.admin(), "/healthz", &[])).await;
            drop(others);
            eventually("the admin listener", async || ringway.status().await.is_object()).await;
            answer.map_or("waits".to_owned(), |reply| reply.status.to_string())
        };
        self.around(("Admin connections", 256), ["200", "waits"], last_of).await;
    }

    async fn configurations(&mut self) {
        let (directory, binary) = (TempDir::new().unwrap(), self.binary);
        let check = async |text: String| {
            fs::write(directory.path().join("a.toml"), text).unwrap();
            let output = under_memory_cap(binary, MEMORY_CAP_MIB)
                .arg("check")
                .arg(directory.path())
                .output()
                .await;
            match output.unwrap().status {
                status if status.success() => "valid".to_owned(),
                status if status.code() == Some(1) => "refused".to_owned(),
                status => status.to_string(),
            }
        };
        let (plain, verdicts) = (config("", "upstreams = ['127.0.0.1:1']"), ["valid", "refused"]);
        let padded = |text: &str, size: usize| format!("{text}{}", "#".repeat(size - text.len()));
        let bytes = async |size| check(padded(&plain, size)).await;
        self.around(("Bytes of a configuration", 16 << 20), verdicts, bytes).await;
        let entry = |name: &str, weight| {
            format!("{{ name = '{name}', address = '127.0.0.1:1', weight = {weight} }},")
        };
        let name = async |size| {
            check(config("", &format!("upstreams = [{}]", entry(&"n".repeat(size), 1)))).await
        };
        self.around(("Bytes of a name", 300), verdicts, name).await;
        let points = async |weight| {
            let entries = entry("a", 200) + &entry("b", weight - 200);
            check(config("", &format!("points_per_weight = 10000\nupstreams = [{entries}]"))).await
        };
        self.around(("Points, in ten thousands", 400), verdicts, points).await;
        let certificate = rcgen::generate_simple_self_signed(["a".to_owned()]).unwrap().cert.pem();
        let pem = async |size| {
            fs::write(directory.path().join("ca.pem"), padded(&certificate, size)).unwrap();
            check(format!("{plain}tls = {{ ca = 'ca.pem' }}")).await
        };
        self.around(("Bytes of a PEM file", 4 << 20), verdicts, pem).await;
    }
}

/// The status of each response to `request`. The connection has to close after them.
async fn statuses(ringway: &Ringway, request: String) -> String {
    let (mut socket, mut reply) =
        (TcpStream::connect(ringway.address()).await.unwrap(), String::new());
    socket.write_all(request.as_bytes()).await.unwrap();
    soon("the close", socket.read_to_string(&mut reply)).await.unwrap();
    let lines = reply.lines().filter(|line| line.starts_with("HTTP/1."));
    Vec::from_iter(lines.map(|line| &line[9..12])).join(" ")
}

async fn descriptors(ringway: &Ringway) -> usize {
    let directory = format!("/proc/{}/fd", ringway.child.id().unwrap());
    let mut least = usize::MAX;
    for _ in 0..10 {
        sleep(Duration::from_millis(50)).await;
        least = least.min(fs::read_dir(&directory).unwrap().count());
    }
    least
}
