//! `ringway plan`.

use std::collections::BTreeMap;
use std::process::Output;

use ringway::ring::{Placement, Ring};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::*;

type Weights = &'static [(&'static str, u32)];

const ABC: Weights = &[("a", 1), ("b", 1), ("c", 1)];
const ABCD: Weights = &[("a", 1), ("b", 1), ("c", 1), ("d", 1)];

fn pool(settings: &str, weights: Weights) -> String {
    let entry = |(name, weight): &(&str, u32)| {
        format!("{{ name = \"{name}\", address = \"127.0.0.1:1\", weight = {weight} }}")
    };
    config("pool = \"web\"", &format!("{settings}\n{}", upstreams(weights.iter().map(entry))))
}

async fn plan(old: &str, new: &str, options: &[&str], keys: &[u8]) -> Output {
    let directory = TempDir::new().unwrap();
    for (file, bytes) in
        [("old.toml", old.as_bytes()), ("new.toml", new.as_bytes()), ("keys", keys)]
    {
        std::fs::write(directory.path().join(file), bytes).unwrap();
    }
    run(directory.path(), &[&["plan", "old.toml", "new.toml"], options].concat(), keys).await
}

async fn text(old: &str, new: &str) -> String {
    printed(plan(old, new, &[], b"").await)
}

async fn pools(old: &str, new: &str) -> Value {
    printed(plan(old, new, &["--json"], b"").await).parse::<Value>().unwrap()["pools"].take()
}

fn flows(pool: &Value) -> BTreeMap<(String, String), f64> {
    let name = |flow: &Value, end| flow[end as &str].as_str().unwrap().to_owned();
    let flows = pool["flows"].as_array().unwrap().iter();
    flows.map(|flow| ((name(flow, "from"), name(flow, "to")), number(&flow["share"]))).collect()
}

/// Checks a pool's plan against the rings' shares, and against where `samples` keys go.
fn assert_describes(pool: &Value, old: &Ring, new: &Ring, samples: usize) {
    let flows = flows(pool);
    let tolerance = if pool["exact"] == true { 1e-9 } else { 0.002 };
    assert_near(flows.values().sum(), number(&pool["moved"]), tolerance);
    for (side, ring) in [("before", old), ("after", new)] {
        assert_eq!(pool[side].as_object().unwrap().len(), ring.shares().len());
        for (name, share) in ring.shares() {
            assert_near(number(&pool[side][name]), share, 1e-12);
        }
    }
    for (name, after) in new.shares() {
        let net = flows
            .iter()
            .map(|((from, to), share)| share * (f64::from(to == name) - f64::from(from == name)));
        assert_near(net.sum(), after - pool["before"][name].as_f64().unwrap_or(0.0), tolerance);
    }
    let mut counted = BTreeMap::<_, f64>::new();
    for pair in owners(old, samples).into_iter().zip(owners(new, samples)) {
        *counted.entry(pair).or_default() += 1.0 / samples as f64;
    }
    for (pair, share) in counted.iter().filter(|((from, to), _)| from != to) {
        assert_near(flows[pair], *share, 2.0 / (samples as f64).sqrt());
    }
}

#[tokio::test]
async fn a_change_of_one_upstream_is_exact_under_each_placement() {
    let changes: [(Weights, f64); 4] = [
        (ABC, 0.0),
        (ABCD, 0.25),
        (&[("a", 1), ("b", 1), ("c", 0)], 1.0 / 3.0),
        (&[("a", 4), ("b", 1), ("c", 1)], 1.0 / 3.0),
    ];
    for (name, placement) in PLACEMENTS {
        let setting = format!("placement = \"{name}\"");
        let ring = |weights: Weights| Ring::new(placement, 160, weights.to_vec()).unwrap();
        for (weights, minimum) in changes {
            let web = &pools(&pool(&setting, ABC), &pool(&setting, weights)).await["web"];
            assert_eq!(web["exact"], true);
            assert_near(number(&web["minimum"]), minimum, 1e-9);
            assert_describes(web, &ring(ABC), &ring(weights), 4000);
        }
    }
}

#[tokio::test]
async fn a_new_name_or_point_count_is_exact_but_under_balanced_within_0_002() {
    let heavy: Weights = &[("a", 12), ("b", 12), ("c", 1)];
    let changes = [(160, &[("a", 12), ("b", 12), ("z", 1)][..]), (170, heavy)];
    for (name, placement) in PLACEMENTS {
        let setting = |points| format!("placement = \"{name}\"\npoints_per_weight = {points}");
        let ring = |points, weights: Weights| Ring::new(placement, points, weights.to_vec());
        for (points, weights) in changes {
            let (old, new) = (pool(&setting(160), heavy), pool(&setting(points), weights));
            let web = &pools(&old, &new).await["web"];
            assert_eq!(web["exact"], placement != Placement::Balanced);
            assert_describes(
                web,
                &ring(160, heavy).unwrap(),
                &ring(points, weights).unwrap(),
                4000,
            );
        }
    }
}

#[tokio::test]
async fn a_new_placement_is_sampled_within_0_002() {
    let web = &pools(&pool("placement = \"nginx\"", ABC), &pool("", ABC)).await["web"];
    let [old, new] = [Placement::Nginx, Placement::Ring].map(|p| Ring::new(p, 160, ABC.to_vec()));
    let (old, new) = (old.unwrap(), new.unwrap());
    assert_eq!(web["exact"], false);
    assert_describes(web, &old, &new, 4000);
    // The two hashes are independent, so a key stays only by chance.
    let stays: f64 = old.shares().iter().zip(new.shares()).map(|(old, new)| old.1 * new.1).sum();
    assert_near(number(&web["moved"]), 1.0 - stays, 0.002);
}

#[tokio::test]
async fn a_changed_key_is_said_to_reshuffle_everything() {
    let (old, new) = (pool("", ABCD), pool("key = \"cookie:sid\"", ABCD));
    let web = &pools(&old, &new).await["web"];
    assert_eq!([&web["key_changed"], &web["exact"]], [true, false]);
    assert_near(number(&web["moved"]), 0.75, 0.01);
    let text = text(&old, &new).await;
    assert!(text.contains("key changes from client_ip to cookie:sid"), "{text}");
    assert!(text.contains("reshuffles everything"), "{text}");
}

#[tokio::test]
async fn added_and_removed_pools_are_listed() {
    let with = |name| format!("{}[pool.{name}]\nupstreams = [\"127.0.0.1:1\"]", pool("", ABC));
    let (old, new) = (with("gone"), with("fresh"));
    let pools = pools(&old, &new).await;
    let summary =
        |name: &str| json!(["status", "moved", "before", "after"].map(|f| &pools[name][f]));
    assert_eq!(summary("fresh"), json!(["added", 0.0, {}, { "127.0.0.1:1": 1.0 }]));
    assert_eq!(summary("gone"), json!(["removed", 1.0, { "127.0.0.1:1": 1.0 }, {}]));
    let text = text(&old, &new).await;
    for line in ["pool fresh: added", "pool gone: removed", "pool web: no key moves"] {
        assert!(text.contains(line), "{text}");
    }
}

#[tokio::test]
async fn the_table_has_the_figure_the_least_possible_the_shares_and_the_flows() {
    let text = text(&pool("", ABC), &pool("", ABCD)).await;
    let share = format!("{:.2}%", ring_of(&["a", "b", "c", "d"]).shares()[3].1 * 100.0);
    let headline = text.lines().next().unwrap();
    assert!(headline.starts_with(&format!("pool web: {share} of the keys move")), "{text}");
    assert!(headline.ends_with("25.00%"), "{text}");
    let rows: Vec<Vec<&str>> = text.lines().map(|line| line.split_whitespace().collect()).collect();
    assert!(rows.iter().any(|row| row.starts_with(&["d", "-", &share])), "{text}");
    let has_flow = |from| rows.iter().any(|r| r.starts_with(&[from, "d"]) && r[3].contains('█'));
    assert!(["a", "b", "c"].into_iter().all(has_flow), "{text}");
}

#[tokio::test]
async fn with_keys_the_figures_are_of_those_keys() {
    let ring = ring_of(&["a", "b", "c", "d"]);
    let [moves, stays] = [&["d", "b"][..], &["a"]].map(|order| key_for(&ring, order));
    let file = format!("\u{feff}{moves}\r\n{stays}\r\n{stays}\r\n{stays}");
    let (old, new) = (pool("", ABC), pool("", ABCD));
    for source in ["keys", "-"] {
        let output = plan(&old, &new, &["--json", "--keys", source], file.as_bytes()).await;
        let web = &printed(output).parse::<Value>().unwrap()["pools"]["web"];
        assert_eq!(json!([web["moved"], web["exact"]]), json!([0.25, true]));
        assert_eq!(web["flows"], json!([{ "from": "b", "to": "d", "share": 0.25 }]));
        assert_eq!(web["before"], json!({ "a": 0.75, "b": 0.25, "c": 0.0 }));
        assert_eq!(web["after"], json!({ "a": 0.75, "b": 0.0, "c": 0.0, "d": 0.25 }));
    }
    assert!(
        failure_message(plan(&old, &new, &["--keys", "keys"], b"\n").await, 1).contains("no keys")
    );
    assert!(
        failure_message(plan(&old, &new, &["--keys", "lost"], b"").await, 1).contains("read lost")
    );
    assert!(failure_message(plan(&old, "[pool", &[], b"").await, 1).contains("new.toml"));
}

#[tokio::test]
async fn the_proxy_then_does_and_logs_what_the_plan_said() {
    let [a, b, c, d, e] = Backend::several(["a", "b", "c", "d", "e"]);
    let file = Vec::from_iter(keys(200)).join("\n");
    for (name, _) in PLACEMENTS {
        let placement = format!("placement = \"{name}\"");
        let text = |small: &Backend| {
            let heavy = [&a, &b, &c].map(|backend| backend.entry("weight = 8"));
            keyed(&[
                &placement,
                FIRST_CHECK_ONLY,
                &upstreams(heavy.into_iter().chain([small.entry("")])),
            ])
        };
        let (old, new) = (text(&d), text(&e));
        let ringway = Ringway::start(&old).await;
        let before = served(&ringway, 200).await;
        ringway.reload(&new).await;
        let moved = before.iter().zip(served(&ringway, 200).await).filter(|(a, b)| *a != b).count();

        let on_keys = printed(plan(&old, &new, &["--json", "--keys", "-"], file.as_bytes()).await);
        assert_eq!(
            on_keys.parse::<Value>().unwrap()["pools"]["web"]["moved"],
            moved as f64 / 200.0
        );
        let web = &pools(&old, &new).await["web"];
        let line = ringway.wait_for_log("ring changed (e added, d removed)").await;
        assert_near(number(&line["moved"]), number(&web["moved"]), 1e-6);
        assert_near(key_share(&ringway, "e").await, number(&web["after"]["e"]), 1e-12);
    }
}

#[tokio::test]
async fn a_source_added_behind_the_first_spares_the_requests_that_have_the_first() {
    let backends = Backend::several(["a", "b"]);
    let old = keyed(&[FIRST_CHECK_ONLY, &Backend::upstreams(&backends)]);
    let new = old.replace("\"header:X-Key\"", r#"["header:X-Key", "cookie:sid"]"#);
    assert_eq!(
        text(&old, &new).await,
        "pool web: about 0.00% of the keys move; the least for any scheme that follows the weights \
         exactly is 0.00%\n  key changes from header:x-key to header:x-key, cookie:sid\n  requests \
         without the key's first source may be reshuffled; they are not counted\n"
    );
    let ringway = Ringway::start(&old).await;
    ringway.reload(&new).await;
    assert_eq!(ringway.metric("ring_keys_moved_total", &[]).await, 0.0);
}

#[tokio::test]
async fn a_reshuffle_of_a_large_pool_does_not_list_every_pair() {
    let upstreams = upstreams((1..=600).map(|port| format!("\"127.0.0.1:{port}\"")));
    let with = |key| config("", &format!("key = \"{key}\"\npoints_per_weight = 1\n{upstreams}"));
    let web = &pools(&with("path"), &with("uri")).await["web"];
    assert!(number(&web["moved"]) > 0.99);
    assert!(flows(web).is_empty());
}

#[tokio::test]
async fn a_change_behind_the_keys_first_source_is_not_called_harmless() {
    let old = pool("key = [\"header:a\", \"cookie:b\"]", ABC);
    for new in
        [old.replace("cookie:b", "path"), old.replace("key =", "missing_key = \"reject\"\nkey =")]
    {
        let web = &pools(&old, &new).await["web"];
        assert_eq!([&web["key_changed"], &web["exact"]], [false, false]);
        assert!(web["notes"].to_string().contains("may be reshuffled"), "{web}");
        assert!(!text(&old, &new).await.contains("no key moves"));
    }
}

const ROUTED: &str = r#"
[[listener]]
address = "127.0.0.1:0"
pool = "web"
[[route]]
path_regex = '^/a'
pool = "web"
[[route]]
path_regex = 'b$'
pool = 'api'
[pool.api]
upstreams = ["unix:api"]
[pool.web]
key = "cookie:sid"
on_move = "hold"
upstreams = [{ name = "a", address = "unix:one" }]
"#;

#[tokio::test]
async fn every_edit_that_sends_a_request_elsewhere_is_named_by_plan_and_by_the_log() {
    let in_pool = |setting| ("on_move", format!("{setting}\non_move"));
    let in_listener = |setting| (":0\"", format!(":0\"\n{setting}"));
    let first_route = "[[route]]\npath_regex = '^/a'\npool = \"web\"\n";
    let ringway = Ringway::start(ROUTED).await;
    for ((from, to), expected) in [
        (("on_move = \"hold\"", String::new()), "on_move changes from hold to follow"),
        (in_pool("hold_for = '1s'"), "hold_for changes from 10m to 1s"),
        (in_pool("learn = 'cookie:sid'"), "learn changes"),
        (in_pool("pin = true"), "pin changes"),
        (in_pool("max_load = 1.5"), "max_load changes from none to 1.5"),
        (("unix:one", "unix:two".into()), "upstream a changes its address from unix:"),
        (
            (":0\"\npool = \"web\"", ":0\"\npool = 'api'".into()),
            "listener 127.0.0.1:0: pool changes from web to api",
        ),
        (in_listener("trusted_proxies = ['127.0.0.0/8']"), "trusted_proxies changes"),
        ((":0\"\npool = \"web\"", ":0\"\nredirect = '/x'".into()), "redirect changes"),
        (("'api'", "'web'".into()), ": pool changes from api to web"),
        (("'api'", "'api'\nallow = '127.0.0.2'".into()), "allow changes"),
        (("'b$'", "'c$'".into()), " is added"),
        ((first_route, String::new()), " is removed"),
        (("[pool.api]", format!("{first_route}[pool.api]")), "now comes after a route"),
    ] {
        let is_a_move = to.starts_with(first_route);
        let new = if is_a_move { ROUTED.replace(first_route, "") } else { ROUTED.to_owned() }
            .replace(from, &to);
        let said = text(ROUTED, &new).await;
        assert!(said.contains(expected) && !said.contains("web: no key moves"), "{to}: {said}");
        let json = printed(plan(ROUTED, &new, &["--json"], b"").await);
        assert!(json.contains(expected), "{json}");
        let logged = ringway.logged(expected).len();
        ringway.reload(&new).await;
        assert!(ringway.logged(expected).len() > logged, "{expected}");
        ringway.reload(ROUTED).await;
    }
    let harmless =
        ROUTED.replace("on_move", "\nresponse_timeout = '1s'\nhold_for = '600s'\non_move");
    assert_eq!(text(ROUTED, &harmless).await, "pool api: no key moves\n\npool web: no key moves\n");
}

#[tokio::test]
async fn the_log_of_a_pool_without_keys_reports_none_moved() {
    let [a, b] = Backend::several(["a", "b"]);
    let text = |list| config("", &format!("balance = 'round_robin'\n{QUICK_CHECKS}\n{list}"));
    let ringway = Ringway::start(&text(Backend::upstreams([&a]))).await;
    ringway.reload(&text(Backend::upstreams([&a, &b]))).await;
    for (healthy, message) in [(false, "upstream is down"), (true, "upstream is up")] {
        b.set_healthy(healthy);
        assert_eq!(ringway.wait_for_log(message).await["moved"], 0.0);
    }
    assert!(ringway.logged("keys").is_empty());
}
