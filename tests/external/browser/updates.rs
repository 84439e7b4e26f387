//! How the page follows a running Ringway.

use rustix::process::Signal;
use serde_json::json;
use testkit::{Backend, Connection, Port, Ringway};
use tokio::io::AsyncWriteExt;

use super::page::Page;
use super::{connect_checked_pool, pool, three_hundred};

/// Sends requests that all go to one upstream, and names it.
async fn send_as_alice(ringway: &Ringway, requests: usize) -> String {
    let (mut connection, mut owner) = (ringway.connect().await, String::new());
    for _ in 0..requests {
        owner = connection.get("/", &[("x-user", "alice")]).await.text().to_owned();
    }
    owner
}

#[tokio::test]
async fn a_failure_and_a_recovery_show_with_their_cause_and_the_share_moved() {
    let backends = Backend::several(["a", "b", "c"]);
    let ringway = Ringway::start(&pool(&Backend::upstreams(&backends))).await;
    let page = Page::open(&ringway).await;
    let moved = format!("{} moved", page.eval("texts('.keys')[1]").await.as_str().unwrap());
    let has_arcs = "all('.band').map((band) => band.getTotalLength() > 0)";

    backends[1].set_healthy(false);
    page.shows(".state", &["Up", "Down", "Up"]).await;
    page.mentions(".note", "503").await;
    page.shows(".target", &["50.0%", "0%", "50.0%"]).await;
    page.expect(has_arcs, [true, false, true]).await;
    page.expect("document.title", "web: 1 of 3 down · Ringway").await;

    backends[1].set_healthy(true);
    page.shows(".state", &["Up"; 3]).await;
    page.mentions(".note", "Last failure").await;
    page.shows(".detail", &["b up", "b down"]).await;
    page.shows(".moved", &[&moved, &moved]).await;
    page.expect(has_arcs, [true; 3]).await;
    page.assert_no_errors_or_outside_requests().await;
}

#[tokio::test]
async fn reloads_show_with_their_errors_drains_slow_starts_and_new_pools() {
    let [a, b, c] = Backend::several(["a", "b", "c"]);
    let busy = Backend::with("busy", |_| std::future::pending());
    let ringway = Ringway::start(&pool(&Backend::upstreams([&busy]))).await;
    let page = Page::open(&ringway).await;

    assert!(!ringway.try_reload(&pool("upstreems = []")).await);
    page.mentions(".failed-reload pre", "upstreems").await;
    page.mentions(".reload", "failed").await;
    page.shows(".name", &["busy"]).await;

    let mut client = Connection::socket(ringway.address()).await;
    client.write_all(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n").await.unwrap();
    page.shows(".in-flight", &["1"]).await;
    let drained = [busy.entry("drain = true"), a.entry(""), b.entry("drain = true")].join(", ");
    ringway.reload(&pool(&format!("upstreams = [{drained}]"))).await;
    page.shows(".state", &["Up", "Drained", "Draining"]).await;
    page.shows(".note", &["Quiet: no requests so far", "Still in use"]).await;
    page.shows(".failed-reload", &[]).await;
    page.mentions(".reload", "succeeded").await;

    let (web, api) = (Backend::upstreams([&a, &c]), Backend::upstreams([&b]));
    let route = "[[route]]\npath_prefix = \"/api\"\npool = \"api\"";
    let config = pool(&format!("slow_start = \"1h\"\n{web}\n[pool.api]\n{api}\n{route}"));
    ringway.reload(&config.replace("[[listener]]", "[[listener]]\npool = \"web\"")).await;
    page.shows("#pool-web .state", &["Up", "Slow start 5%"]).await;
    page.expect("texts('nav a').sort()", ["api · 1 of 1 up", "web · 2 of 2 up"]).await;
    page.assert_no_errors_or_outside_requests().await;
}

#[tokio::test]
async fn request_shares_count_only_what_is_recent_and_follow_a_renaming() {
    let [a, b] = Backend::several(["a", "b"]);
    let ringway = Ringway::start(&pool(&Backend::upstreams([&a]))).await;
    send_as_alice(&ringway, 20).await;
    let page = Page::open(&ringway).await;
    page.mentions(".traffic", "No requests").await;

    send_as_alice(&ringway, 3).await;
    page.shows(".requests", &["100.0%"]).await;
    let entries = [a.entry("drain = true"), b.entry("")].join(", ");
    ringway.reload(&pool(&format!("upstreams = [{entries}]"))).await;
    ringway.wait_for_health("b", true).await;
    assert_eq!(send_as_alice(&ringway, 1).await, "b");
    page.shows(".requests", &["75.0%", "25.0%"]).await;

    let renamed = entries.replace("\"a\"", "\"z\"");
    ringway.reload(&pool(&format!("upstreams = [{renamed}]"))).await;
    page.shows(".requests", &["100.0%", "0%"]).await;
}

#[tokio::test]
async fn failed_attempts_mark_an_upstream_until_they_leave_the_window() {
    let hangs_up = Backend::raw("a", async |_| {});
    let ringway = Ringway::start(&connect_checked_pool(&Backend::upstreams([&hangs_up]))).await;
    let page = Page::open(&ringway).await;

    assert_eq!(ringway.get("/", &[]).await.status, 502);
    page.shows(".state", &["Up, errors"]).await;
    page.mentions(".note", "recent error").await;

    // Readings as time, uptime and errors: the window moves on, then the process restarts.
    let replay = "import('./traffic.js').then(({ Traffic }) => {
        const traffic = new Traffic();
        const readings = [[100, 0, 5], [110, 10, 7], [130, 30, 8], [140, 40, 8], [142, 1, 9]];
        return readings.map(([time, uptime_seconds, errors]) => {
            traffic.record([{ name: 'a', requests: 0, errors }], { time, uptime_seconds });
            return traffic.of('a').errors;
        });
    })";
    assert_eq!(page.eval(replay).await, json!([0, 2, 3, 1, 0]));
}

#[tokio::test]
async fn a_hung_or_ended_process_is_lost_contact_until_it_answers_again() {
    let (backend, admin) = (Backend::start("a"), Port::reserve());
    let config = pool(&Backend::upstreams([&backend]));
    let config = config.replacen("127.0.0.1:0", &admin.address.to_string(), 1);
    let mut ringway = Ringway::start(&config).await;
    let page = Page::open(&ringway).await;
    page.shows(".phase, .lost-contact", &["Live"]).await;

    ringway.signal(Signal::STOP);
    page.mentions(".lost-contact", "no answer within").await;
    page.shows(".phase, .name", &["No contact", "a"]).await;
    ringway.signal(Signal::CONT);
    page.shows(".phase, .lost-contact", &["Live"]).await;

    send_as_alice(&ringway, 5).await;
    page.shows(".requests", &["100.0%"]).await;
    ringway.signal(Signal::KILL);
    ringway.exit().await;
    page.mentions(".lost-contact", "the connection failed").await;
    page.enter(".locate input", "alice").await;
    page.mentions(".fallbacks", "Could not locate it").await;

    let _restarted = Ringway::start(&config).await;
    page.shows(".phase, .lost-contact", &["Live"]).await;
    assert_eq!(page.eval("texts('.requests')").await, json!(["–"]), "the counts start again");
    page.shows(".owner", &["Goes to a"]).await;
}

#[tokio::test]
async fn updates_leave_typing_selection_and_scrolling_alone() {
    let [rest, mut last] = Backend::several(["rest", "zulu"]);
    let ringway = Ringway::start(&connect_checked_pool(&three_hundred(&rest, &last))).await;
    let page = Page::open(&ringway).await;

    page.enter(".locate input", "alice").await;
    page.mentions(".owner", "Goes to").await;
    page.eval("[one('.locate input').setSelectionRange(1, 3), scrollTo(0, 60)]").await;
    page.eval("one('.scroller').scrollTo(0, 3000)").await;
    let state = "[document.activeElement.value, document.activeElement.selectionStart,
        document.activeElement.selectionEnd, scrollY]";
    let row = "all('.name').find((e) => e.textContent === 'node-100').getBoundingClientRect().top";
    let before = page.eval(row).await;
    last.stop().await;
    page.expect("texts('.name')[0]", "zulu").await;
    assert_eq!(page.eval(state).await, json!(["alice", 1, 3, 60]));
    page.expect(&format!("Math.abs({row} - {before}) < 2"), true).await;

    let select = |selector: &str| {
        format!(
            "getSelection().setBaseAndExtent(one('{selector}').firstChild, 0, one('{selector}').firstChild, 3)"
        )
    };
    page.eval(&select(".name")).await;
    last.restart();
    page.expect("texts('.name').at(-1)", "zulu").await;
    assert_eq!(page.eval("getSelection().toString()").await, "zul", "in a row that moves");

    page.eval(&select(".uptime")).await;
    page.next_update().await;
    assert_eq!(page.eval("getSelection().toString().length").await, 3, "in text that changes");
}
