//! The metrics, the API and the access log of a process that has seen a bit of everything.

use testkit::empty_nameserver;
use testkit::{Backend, Port, Ringway, eventually, get};

use super::configurations::directory_with_certificate;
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
    let ringway = Ringway::spawn(directory_with_certificate(), &text, program());
    ringway.ready().await;
    let (mut facts, admin) = (Facts::default(), ringway.admin());
    let add_api = async |facts: &mut Facts, route: &str, query: &str| {
        let reply = get(admin, &format!("{route}{query}"), &[]).await;
        facts.add(format!("{route} is {}", reply.header("content-type").unwrap()));
        facts.add_fields(route, &reply.json());
    };
    add_api(&mut facts, "/api/status", "").await;

    a.stop().await;
    assert_eq!(ringway.get("/elsewhere", &[]).await.status, 404);
    for page in 0..10 {
        assert_eq!(ringway.get(&format!("/web/{page}"), &[]).await.text(), "b");
    }
    ringway.reload(&text.replace(",\n]", &format!(", {}]", c.entry("")))).await;
    assert!(!ringway.try_reload("misspelt = 1").await);

    add_api(&mut facts, "/api/status", "").await;
    add_api(&mut facts, "/api/locate", "?pool=web&key=alice").await;
    add_api(&mut facts, "/api/ring", "?pool=web").await;
    for route in ["/", "/healthz", "/readyz", "/metrics", "/api/locate", "/api/ring?pool=none"] {
        facts.add(format!("{route} gives {}", get(admin, route, &[]).await.status));
    }
    ringway.metrics().await.0.lines().filter_map(series).for_each(|fact| facts.add(fact));

    let log = || fs::read_to_string(ringway.path("access.log")).unwrap();
    eventually("the access log", async || log().matches('\n').count() == 11).await;
    for line in log().lines() {
        facts.add_fields("access_log", &serde_json::from_str(line).unwrap());
    }
    facts.assert_cover("running.txt");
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
