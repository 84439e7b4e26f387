//! The scrape configurations, the alerts and the dashboard.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::process::{Command, Stdio};

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use tempfile::TempDir;
use testkit::empty_nameserver;
use testkit::tls::Leaf;
use testkit::{Backend, Port, Ringway, eventually, get};
use tokio::net::TcpStream;

use super::tool::{shipped, shipped_text, succeeds, swap, tool};

const PACKAGE: &str = "the Debian package prometheus";
/// What Grafana would fill in.
const VARIABLES: [(&str, &str); 4] =
    [("$job", "ringway"), ("$instance", ".*"), ("$pool", ".*"), ("$__rate_interval", "1m")];

fn promtool() -> Command {
    tool("promtool", PACKAGE)
}

/// A directory with `config` as `prometheus.yml`, beside the shipped alerts.
fn with_alerts(config: &str) -> TempDir {
    let directory = TempDir::new().unwrap();
    fs::write(directory.path().join("prometheus.yml"), config).unwrap();
    fs::copy(shipped("prometheus/alerts.yml"), directory.path().join("alerts.yml")).unwrap();
    directory
}

/// A Ringway that has every series, also those that need TLS, discovery, a store or a failure.
async fn ringway_with_every_series() -> (Ringway, ([Backend; 2], Port)) {
    let directory = TempDir::new().unwrap();
    Leaf::write_new(directory.path(), "example.test");
    let (good, rude) = (Backend::start("good"), Backend::raw("rude", async |_| ()));
    let store = Port::reserve();
    let config = format!(
        r#"
        admin = {{ address = "127.0.0.1:0" }}
        route = [{{ path_prefix = "/broken", pool = "broken" }}]
        [server]
        workers = 1
        store = "redis://{store}"
        kubernetes = "http://{store}"
        {nameserver}
        [[listener]]
        address = "127.0.0.1:0"
        pool = "web"
        [[listener]]
        address = "127.0.0.1:0"
        pool = "web"
        certificates = [{{ cert = "site.pem", key = "site.key" }}]
        [pool.web]
        on_move = "hold"
        upstreams = [{good}, {{ discover = "missing.test:80" }}, {{ discover_kubernetes = "a/b" }}]
        [pool.broken]
        upstreams = [{rude}]
        "#,
        nameserver = empty_nameserver().await,
        store = store.address,
        good = good.entry(""),
        rude = rude.entry(""),
    );
    let ringway = Ringway::start_in(directory, &config).await;
    assert_eq!(ringway.get("/", &[]).await.status, 200);
    assert_eq!(ringway.get("/broken", &[]).await.status, 502);
    (ringway, ([good, rude], store))
}

#[test]
fn promtool_accepts_the_scrape_configurations_and_their_rules() {
    // Debian builds Prometheus without Kubernetes discovery, so that block cannot be checked.
    let text = shipped_text("prometheus/kubernetes.yml");
    let discovery =
        text.find("kubernetes_sd_configs:").unwrap()..text.find("relabel_configs:").unwrap();
    let directory = with_alerts(&swap(&text, &text[discovery], ""));
    for file in [shipped("prometheus/prometheus.yml"), directory.path().join("prometheus.yml")] {
        let report = succeeds(promtool().args(["check", "config"]).arg(file));
        assert!(report.contains("rules found"), "{report}");
    }
}

#[test]
fn every_alert_has_a_test_and_passes_it() {
    succeeds(promtool().args(["test", "rules"]).arg(shipped("prometheus/alerts.test.yml")));
    let tests = shipped_text("prometheus/alerts.test.yml");
    for line in shipped_text("prometheus/alerts.yml").lines() {
        if let Some((_, alert)) = line.split_once("- alert: ") {
            assert!(tests.contains(&format!("- alertname: {alert}\n")), "{alert} never fires");
        }
    }
}

#[tokio::test]
async fn a_scrape_is_clean_and_has_every_metric_that_the_alerts_use() {
    let (ringway, _backends) = ringway_with_every_series().await;
    let (metrics, alerts) = (ringway.metrics().await, shipped_text("prometheus/alerts.yml"));
    let words = alerts.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let used = words.filter(|word| word.starts_with("ringway_"));
    for name in used.chain(["ringway_upstream_errors_total"]) {
        assert!(!metrics.values(name, &[]).is_empty(), "no {name} in:\n{}", metrics.0);
    }
    fs::write(ringway.path("scrape"), metrics.0).unwrap();
    let scrape = File::open(ringway.path("scrape")).unwrap();
    assert_eq!(succeeds(promtool().args(["check", "metrics"]).stdin(scrape)), "");
}

/// The queries of the dashboard's variables and panels.
fn dashboard_queries() -> Vec<String> {
    let dashboard: Value = serde_json::from_str(&shipped_text("grafana/ringway.json")).unwrap();
    let list = |value: &Value| value.as_array().unwrap().clone();
    let mut queries = Vec::new();
    for variable in list(&dashboard["templating"]["list"]).iter().filter(|v| v["type"] == "query") {
        let arguments = variable["query"].as_str().unwrap().strip_prefix("label_values(").unwrap();
        let (series, label) = arguments.trim_end_matches(')').rsplit_once(", ").unwrap();
        queries.push(format!("count by ({label}) ({series}) unless on ({label}) vector(0)"));
    }
    for target in list(&dashboard["panels"]).iter().flat_map(|panel| list(&panel["targets"])) {
        queries.push(target["expr"].as_str().unwrap().to_owned());
    }
    let fill = |query: String| VARIABLES.iter().fold(query, |q, (name, to)| q.replace(name, to));
    queries.into_iter().map(fill).collect()
}

async fn has_answer(prometheus: SocketAddr, query: &str) -> bool {
    let target = format!("/api/v1/query?query={}", utf8_percent_encode(query, NON_ALPHANUMERIC));
    let reply = get(prometheus, &target, &[]).await;
    assert_eq!(reply.status, 200, "{query}: {}", reply.text());
    reply.json()["data"]["result"].as_array().unwrap().iter().any(|row| row["value"][1] != "NaN")
}

#[tokio::test]
async fn prometheus_scrapes_ringway_and_answers_every_query_of_the_dashboard() {
    let (ringway, _backends) = ringway_with_every_series().await;
    let config = swap(&shipped_text("prometheus/prometheus.yml"), "15s", "1s");
    let config = swap(&config, "127.0.0.1:9901", &ringway.admin().to_string());
    let (directory, port) = (with_alerts(&config), Port::reserve());
    let _prometheus = tokio::process::Command::from(tool("prometheus", PACKAGE))
        .args(["--config.file=prometheus.yml", "--storage.tsdb.path=data", "--log.level=error"])
        .arg(format!("--web.listen-address={}", port.address))
        .current_dir(&directory)
        .stdin(Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    eventually("Prometheus to be ready", async || {
        TcpStream::connect(port.address).await.is_ok()
            && get(port.address, "/-/ready", &[]).await.status == 200
    })
    .await;

    let queries = dashboard_queries();
    assert!(queries.len() > 20);
    for query in queries {
        // A quantile needs requests between two scrapes.
        eventually(&format!("an answer to {query}"), async || {
            ringway.get("/", &[]).await;
            has_answer(port.address, &query).await
        })
        .await;
    }
    assert!(!has_answer(port.address, "ringway_misspelt").await);
}
