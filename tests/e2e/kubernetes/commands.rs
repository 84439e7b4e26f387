//! The settings, and the commands that serve nothing.

use std::fs;
use std::process::Output;

use testkit::{failure_message, output_of, printed};

use super::*;

async fn run_in(directory: &TempDir, config: &str, args: &[&str]) -> Output {
    fs::write(directory.path().join("ringway.toml"), config).unwrap();
    output_of(outside_any_cluster().args(args).current_dir(directory), b"").await
}

#[tokio::test]
async fn commands_list_the_pods_once_where_the_api_is_written_out() {
    let directory = TempDir::new().unwrap();
    let api = MockApi::start_secured(directory.path());
    let [a, b, _c] = ready_pods(&api, ["pod-a", "pod-b", "pod-c"]);
    api.put_pod(&a, Phase::Terminating);
    api.put_pod(&b, Phase::NotReady);
    let config = site(&api, "");

    let table = printed(run_in(&directory, &config, &["check", "."]).await);
    for (pod, note) in [("pod-a", "terminating"), ("pod-b", "not ready"), ("pod-c", "100.0")] {
        assert!(table.lines().any(|line| line.contains(pod) && line.contains(note)), "{table}");
    }
    for args in [["locate", "--config", ".", "alice"], ["explain", "--config", ".", "/"]] {
        assert!(printed(run_in(&directory, &config, &args).await).contains("pod-c"));
    }
    printed(run_in(&directory, &config, &["plan", ".", "."]).await);
    assert!(api.state().watches.is_empty());
}

#[tokio::test]
async fn commands_never_use_the_pods_own_account() {
    let directory = TempDir::new().unwrap();
    let config = config("", SERVICE);
    let why = "asks the Kubernetes API only if [server] has `kubernetes`";
    assert!(failure_message(run_in(&directory, &config, &["check", "."]).await, 0).contains(why));
    for args in [
        &["locate", "--config", ".", "alice"][..],
        &["explain", "--config", ".", "/"],
        &["plan", ".", "."],
    ] {
        let message = failure_message(run_in(&directory, &config, args).await, 1);
        assert!(message.contains(why), "{message}");
    }
}

#[tokio::test]
async fn a_service_without_a_namespace_is_in_the_written_one_or_else_the_tokens() {
    let directory = TempDir::new().unwrap();
    let api = MockApi::start_secured(directory.path());
    let _a = ready_pods(&api, ["pod-a"]);
    let config = site(&api, "").replace("shop/app:http", " App ");
    let check = async |config: &str| run_in(&directory, config, &["check", "."]).await;

    assert!(failure_message(check(&config).await, 0).contains("in the namespace default"));
    let written = config.replace("ca = ", "namespace = 'shop', ca = ");
    assert!(printed(check(&written).await).contains("pod-a"));
    fs::write(directory.path().join("namespace"), "shop").unwrap();
    assert!(printed(check(&config).await).contains("pod-a"));
}

#[tokio::test]
async fn a_wrong_setting_is_refused_with_what_to_write() {
    let directory = TempDir::new().unwrap();
    fs::write(directory.path().join("empty"), "\n").unwrap();
    let entry = |entry| config("", &format!("upstreams = [{{ {entry} }}]"));
    let server = |api| with_server(&config("", SERVICE), &format!("kubernetes = {api}"));
    for (config, expected) in [
        (entry("discover_kubernetes = 'app.shop.svc'"), "write [NAMESPACE/]SERVICE[:PORT]"),
        (entry("discover_kubernetes = 'a/b/c'"), "\"b/c\" is not a name"),
        (entry("discover_kubernetes = 'app&watch=1'"), "is not a name"),
        (entry("discover_kubernetes = 'app:0'"), "\"0\" is not a port"),
        (entry("discover_kubernetes = 'app:'"), "\"\" is not a port"),
        (entry("discover_kubernetes = 'app', name = 'a'"), "drop `name`"),
        (entry("discover_kubernetes = 'app', address = '127.0.0.1:1'"), "give exactly one of"),
        (server("{ namespace = 'shop' }"), "`url` is missing"),
        (server("'https://127.0.0.1:1/api'"), "scheme, host and port and nothing else"),
        (server("{ url = 'http://127.0.0.1:1', ca = 'empty' }"), "start the URL with https://"),
        (server("{ url = 'http://127.0.0.1:1', token_file = 'none' }"), "cannot read"),
        (server("{ url = 'http://127.0.0.1:1', token_file = 'empty' }"), "has to hold the token"),
    ] {
        let message = failure_message(run_in(&directory, &config, &["check", "."]).await, 1);
        assert!(message.contains(expected), "{expected}: {message}");
    }
}
