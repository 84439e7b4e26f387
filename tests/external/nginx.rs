//! `placement = "nginx"` against a real nginx.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use tempfile::TempDir;
use testkit::*;
use tokio::process::{Child, Command};

const KEYS: usize = 10_000;
const WEIGHTS: [u32; 5] = [1, 3, 12, 1, 7];

/// One nginx that is the balancer under comparison and also the upstreams of both balancers. Each
/// upstream answers with its address, and the last is a Unix socket.
struct Nginx {
    front: Port,
    upstreams: Vec<String>,
    _ports: [Port; 4],
    _process: Child,
    _directory: TempDir,
}

impl Nginx {
    /// Nothing listens at the upstreams whose numbers are in `dead`.
    async fn start(key: &str, dead: &[usize]) -> Self {
        let (directory, front) = (TempDir::new().unwrap(), Port::reserve());
        let ports = std::array::from_fn(|_| Port::reserve());
        let socket = format!("unix:{}", directory.path().join("app.sock").display());
        let upstreams: Vec<String> =
            ports.iter().map(|port: &Port| port.address.to_string()).chain([socket]).collect();

        let mut http = String::from("access_log off; keepalive_requests 100000;\n");
        for kind in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"] {
            http += &format!("{kind}_temp_path temp;\n");
        }
        let mut servers = String::new();
        for (number, (address, weight)) in upstreams.iter().zip(WEIGHTS).enumerate() {
            servers += &format!("server {address} weight={weight} fail_timeout=1h;\n");
            if !dead.contains(&number) {
                http += &format!("server {{ listen {address}; return 200 \"{address}\"; }}\n");
            }
        }
        let text = format!(
            "daemon off; master_process off; pid nginx.pid; error_log stderr emerg; events {{}}
             http {{
                 {http}
                 upstream app {{ hash {key} consistent; {servers} keepalive 16; }}
                 server {{
                     listen {};
                     proxy_http_version 1.1;
                     proxy_set_header Connection \"\";
                     location / {{ proxy_pass http://app; }}
                 }}
             }}",
            front.address
        );
        let process = start_nginx(&directory, &text, front.address, "/").await;
        Self { front, upstreams, _ports: ports, _process: process, _directory: directory }
    }

    /// A Ringway with the same upstreams.
    async fn translated(&self, key: &str) -> Ringway {
        let entry = |(address, weight)| format!("{{ address = \"{address}\", weight = {weight} }}");
        let entries: Vec<String> = self.upstreams.iter().zip(WEIGHTS).map(entry).collect();
        let pool = format!(
            "placement = \"nginx\"\nkey = \"{key}\"\nhealth = {{ timeout = \"60s\" }}\n\
             upstreams = [{}]",
            entries.join(", ")
        );
        Ringway::start(&config("", &pool)).await
    }
}

/// A request's target, and one header. `{}` in either stands for the request's number.
type Pattern = (&'static str, &'static str, &'static str);

const USER: Pattern = ("/", "x-user", "user-{}");

async fn answers(address: SocketAddr, (target, name, value): Pattern, count: usize) -> Vec<String> {
    let (mut connection, mut answers) = (Connection::http1(address).await, Vec::new());
    for number in 0..count {
        let [target, value] = [target, value].map(|text| text.replace("{}", &number.to_string()));
        let reply = connection.get(&target, &[(name, &value)]).await;
        assert_eq!(reply.status, 200);
        answers.push(reply.text().to_owned());
    }
    answers
}

/// How many of `count` requests the two send to different upstreams.
async fn disagreements(nginx: &Nginx, ringway: &Ringway, pattern: Pattern, count: usize) -> usize {
    let (theirs, ours) = tokio::join!(
        answers(nginx.front.address, pattern, count),
        answers(ringway.address(), pattern, count)
    );
    theirs.iter().zip(&ours).filter(|(theirs, ours)| theirs != ours).count()
}

/// Returns once nginx has answered a request for `path`.
pub async fn start_nginx(
    directory: &TempDir,
    text: &str,
    address: SocketAddr,
    path: &str,
) -> Child {
    std::fs::write(directory.path().join("nginx.conf"), text).unwrap();
    let spawn = |program| {
        let mut command = Command::new(program);
        command.arg("-p").arg(directory.path()).args(["-c", "nginx.conf", "-e", "stderr"]);
        command.kill_on_drop(true).spawn()
    };
    let process = spawn("nginx").or_else(|_| spawn("/usr/sbin/nginx"));
    let process = process.expect("this test needs nginx: install the Debian package nginx");
    wait_until_listening(address).await;
    // It answers only once all of its sockets listen.
    get(address, path, &[]).await;
    process
}

#[tokio::test]
async fn ten_thousand_keys_go_where_nginx_sends_them() {
    let nginx = Nginx::start("$http_x_user", &[]).await;
    let ringway = nginx.translated("header:X-User").await;
    assert_eq!(disagreements(&nginx, &ringway, USER, KEYS).await, 0);
    let used = BTreeSet::from_iter(answers(ringway.address(), USER, 1000).await);
    assert_eq!(used, BTreeSet::from_iter(nginx.upstreams));
}

#[tokio::test]
async fn with_an_upstream_down_ten_thousand_keys_go_where_nginx_sends_them() {
    let nginx = Nginx::start("$http_x_user", &[1]).await;
    let ringway = nginx.translated("header:X-User").await;
    assert_eq!(disagreements(&nginx, &ringway, USER, KEYS).await, 0);
}

#[tokio::test]
async fn the_usual_key_variables_translate() {
    let cases = [
        ("$remote_addr", "client_ip", USER),
        ("$cookie_sid", "cookie:sid", ("/", "cookie", "a=1; sid=s{}; b=2")),
        ("$arg_id", "query:id", ("/?uid=1&id=a%20{}", "accept", "*/*")),
        ("$request_uri", "uri", ("/a//%7E{}?b=c", "accept", "*/*")),
        ("$uri", "path", ("/a/{}?b=c", "accept", "*/*")),
        ("$host", "host", ("/", "host", "Shop{}.Test:81")),
        ("$http_host", "header:Host", ("/", "host", "Shop{}.Test:81")),
        ("$host$request_uri", "host + uri", ("/{}?a", "host", "shop{}.test")),
    ];
    for (variable, key, pattern) in cases {
        let nginx = Nginx::start(variable, &[]).await;
        let ringway = nginx.translated(key).await;
        assert_eq!(disagreements(&nginx, &ringway, pattern, 50).await, 0, "{variable}");
    }
}

#[tokio::test]
async fn the_documented_differences_in_keys_are_real() {
    let cases = [
        ("$http_x_absent", "header:X-Absent", USER),
        ("$http_x_absent$http_x_user", "header:X-Absent + header:X-User", USER),
        ("$uri", "path", ("/%7E{}", "accept", "*/*")),
        ("$uri", "path", ("/a//{}", "accept", "*/*")),
        ("$uri", "path", ("/a/../{}", "accept", "*/*")),
        ("$cookie_sid", "cookie:sid", ("/", "cookie", "SID={}")),
        ("$arg_id", "query:id", ("/?ID={}", "accept", "*/*")),
        ("$host", "host", ("/", "host", "shop{}.test.")),
    ];
    for (variable, key, pattern) in cases {
        let nginx = Nginx::start(variable, &[]).await;
        let ringway = nginx.translated(key).await;
        assert_ne!(disagreements(&nginx, &ringway, pattern, 50).await, 0, "{variable} {pattern:?}");
    }
}

#[tokio::test]
async fn with_most_points_dead_nginx_takes_turns_where_ringway_stays_sticky() {
    let nginx = Nginx::start("$http_x_user", &[1, 2, 4]).await;
    let ringway = nginx.translated("header:X-User").await;
    let is_sticky = async |address| {
        let mut connection = Connection::http1(address).await;
        let mut sticky = true;
        for number in 0..500 {
            let key = number.to_string();
            let first = connection.get("/", &[("x-user", &key)]).await;
            sticky &= connection.get("/", &[("x-user", &key)]).await.body == first.body;
        }
        sticky
    };
    assert!(is_sticky(ringway.address()).await);
    assert!(!is_sticky(nginx.front.address).await);
}
