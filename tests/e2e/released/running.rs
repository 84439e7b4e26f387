//! The metrics, the API and the access log of a process that has seen a bit of everything.

use testkit::hold::{LEARN, join, servers, site, visit_with};
use testkit::wire::{HEADERS, WHOLE_MESSAGE, connect_and_write, frame, greeting};
use testkit::{Backend, Port, Ringway, empty_nameserver, eventually, get, with_server};

use super::*;

/// Labels whose values differ between installations.
const LOCAL_LABELS: [&str; 3] = ["listener", "certificate", "version"];

#[tokio::test]
async fn metrics_the_api_and_the_access_log_have_their_names() {
    let ([mut a, b, c], closed) = (Backend::several(["a", "b", "c"]), Port::reserve());
    let text = format!(
        "[server]\nworkers = 1\naccess_log = 'access.log'\n{}\n\
         [admin]\naddress = '127.0.0.1:0'\n\
         [[listener]]\naddress = '127.0.0.1:0'\n\
         [[listener]]\naddress = '127.0.0.1:0'\n\
         certificates = [{{ cert = 'site.pem', key = 'site.key' }}]\n\
         [[route]]\npath_prefix = '/web'\npool = 'web'\n\
         [pool.empty]\nupstreams = [{{ discover = 'none.test.:80' }}]\n\
         [pool.web]\nkey = 'uri'\nslow_start = '1h'\nhealth = {{ interval = '1h', fall = 9 }}\n\
         upstreams = [{}, {}, {{ name = 'down', address = '{}', drain = true }},\n]",
        empty_nameserver().await,
        a.entry(""),
        b.entry(""),
        closed.address,
    );
    let ringway = Ringway::spawn(directory_with_secrets(), &text, program());
    ringway.ready().await;
    let (mut facts, admin) = (Facts::default(), ringway.admin());
    add_api(&mut facts, &ringway, "/api/status", "").await;

    a.stop().await;
    assert_eq!(ringway.get("/elsewhere", &[]).await.status, 404);
    for page in 0..10 {
        assert_eq!(ringway.get(&format!("/web/{page}"), &[]).await.text(), "b");
    }
    ringway.reload(&text.replace(",\n]", &format!(", {}]", c.entry("")))).await;
    assert!(!ringway.try_reload("misspelt = 1").await);

    add_api(&mut facts, &ringway, "/api/status", "").await;
    add_api(&mut facts, &ringway, "/api/locate", "?pool=web&key=alice").await;
    add_api(&mut facts, &ringway, "/api/ring", "?pool=web").await;
    for route in ["/", "/healthz", "/readyz", "/metrics", "/api/locate", "/api/ring?pool=none"] {
        facts.add(format!("{route} gives {}", get(admin, route, &[]).await.status));
    }
    add_metrics_and_log(&mut facts, &ringway, 11).await;
    for release in releases_from("0.1.0") {
        facts.assert_cover(release, "running.txt");
    }
}

#[tokio::test]
async fn held_keys_a_store_and_routes_have_their_names() {
    let ([a, b], store) = (servers(), Port::reserve());
    let settings = format!(
        "{LEARN}\nrequest_buffer = '1KiB'\npin = {{}}\n\
         request_headers.set.x-trace = '{{request_id}}'\n\
         [[route]]\npath = '/gone'\nrespond = 410\n\
         [[route]]\npath = '/old'\nredirect = '/new'\n\
         [[route]]\npath = '/admin'\nallow = '192.0.2.0/24'\npool = 'web'"
    );
    let server = format!("access_log = 'access.log'\nstore = 'redis://{}'", store.address);
    let text = |entries: [String; 2]| {
        let site = site(&settings, &entries).replace("[[listener]]", "[[listener]]\npool = 'web'");
        with_server(&site, &server)
    };
    let only_a = text([a.entry(""), b.entry("weight = 0")]);
    let ringway = Ringway::spawn(TempDir::new().unwrap(), &only_a, program());
    ringway.ready().await;
    assert_eq!(visit_with(&ringway, &[("x-send", "x-id=alice")]).await, "a");
    let _socket = join(&ringway, "alice", "a").await;
    ringway.reload(&text([a.entry("drain = true"), b.entry("")])).await;
    assert_eq!(visit_with(&ringway, &[("x-user", "alice")]).await, "a");
    for (path, status) in [("/gone", 410), ("/old", 308), ("/admin", 403)] {
        assert_eq!(ringway.get(path, &[]).await.status, status);
    }
    let bad_target = frame(HEADERS, WHOLE_MESSAGE, 1, b"\x82\x86\x04\x07/s?q=<3\x01\x01x");
    let _http2 = connect_and_write(ringway.address(), [greeting(&[]), bad_target].concat()).await;
    ringway.wait_for_metric("ringway_http2_errors_total", &[], 1.0).await;

    let mut facts = Facts::default();
    add_api(&mut facts, &ringway, "/api/status", "").await;
    add_api(&mut facts, &ringway, "/api/locate", "?key=alice").await;
    add_metrics_and_log(&mut facts, &ringway, 5).await;
    for release in releases_from("0.2.0") {
        facts.assert_cover(release, "holding.txt");
    }
}

async fn add_api(facts: &mut Facts, ringway: &Ringway, route: &str, query: &str) {
    let reply = get(ringway.admin(), &format!("{route}{query}"), &[]).await;
    facts.add(format!("{route} is {}", reply.header("content-type").unwrap()));
    facts.add_fields(route, &reply.json());
}

async fn add_metrics_and_log(facts: &mut Facts, ringway: &Ringway, requests: usize) {
    let log = || fs::read_to_string(ringway.path("access.log")).unwrap();
    eventually("the access log", async || log().matches('\n').count() == requests).await;
    for line in log().lines() {
        facts.add_fields("access_log", &serde_json::from_str(line).unwrap());
    }
    ringway.metrics().await.0.lines().filter_map(series).for_each(|fact| facts.add(fact));
}

/// A metric's type, or a series with all of its labels, so that one more label is a change.
fn series(line: &str) -> Option<String> {
    if line.starts_with('#') {
        return line.strip_prefix("# ").filter(|line| line.starts_with("TYPE")).map(str::to_owned);
    }
    let (series, _) = line.rsplit_once(' ')?;
    let (name, labels) = series.trim_end_matches('}').split_once('{').unwrap_or((series, ""));
    let labels = labels.split(',').map(|label| match label.split_once('=') {
        Some((name, _)) if LOCAL_LABELS.contains(&name) => name,
        _ => label,
    });
    Some(format!("{name}{{{}}}", Vec::from_iter(BTreeSet::from_iter(labels)).join(",")))
}
