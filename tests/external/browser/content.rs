//! What the page says.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};
use testkit::{Backend, Ringway, get};

use super::page::Page;
use super::{connect_checked_pool, pool, three_hundred};

async fn located(ringway: &Ringway, pool: &str, key: &str) -> Value {
    let [pool, key] = [pool, key].map(|text| utf8_percent_encode(text, NON_ALPHANUMERIC));
    get(ringway.admin(), &format!("/api/locate?pool={pool}&key={key}"), &[]).await.json()
}

fn goes_to(place: &Value) -> String {
    format!("Goes to {}", place["upstream"].as_str().unwrap())
}

#[tokio::test]
async fn three_upstreams_show_their_shares_and_arcs_of_that_length() {
    let [a, b, c] = Backend::several(["a", "b", "c"]);
    let entries = [a.entry(""), b.entry(""), c.entry("weight = 2")].join(", ");
    let ringway = Ringway::start(&pool(&format!("upstreams = [{entries}]"))).await;
    let page = Page::open(&ringway).await;

    page.shows(".name", &["a", "b", "c"]).await;
    page.shows(".state", &["Up"; 3]).await;
    page.shows(".summary", &["3 of 3 up"]).await;
    page.shows(".target", &["25.0%", "25.0%", "50.0%"]).await;
    page.shows(".requests", &["–"; 3]).await;
    page.shows(".reload", &["none yet"]).await;
    page.shows(".filter", &[]).await;
    page.shows("figcaption", &["Tracks, outermost first: a, b, c."]).await;

    let status = ringway.status().await;
    let shown = page.eval("texts('.keys')").await;
    let drawn =
        page.eval("all('.band').map((e) => e.getTotalLength() / one('.bed').getTotalLength())");
    let drawn = drawn.await;
    for index in 0..3 {
        let share = status["pools"][0]["upstreams"][index]["key_share"].as_f64().unwrap();
        assert_eq!(shown[index], format!("{:.1}%", share * 100.0));
        assert!((drawn[index].as_f64().unwrap() - share).abs() < 0.005, "{drawn} for {share}");
    }
    page.next_update().await;
    assert_eq!(page.eval("fetches('api/ring')").await, 0, "an unchanged ring is not fetched again");
    page.assert_no_errors_or_outside_requests().await;
}

#[tokio::test]
async fn among_three_hundred_upstreams_problems_come_first_and_a_filter_finds_the_rest() {
    let [rest, mut last] = Backend::several(["rest", "zulu"]);
    last.stop().await;
    let settings = format!("placement = \"balanced\"\n{}", three_hundred(&rest, &last));
    let ringway = Ringway::start(&connect_checked_pool(&settings)).await;
    let page = Page::open(&ringway).await;

    page.shows(".summary", &["1 of 300 down"]).await;
    page.expect("texts('.name').length", 300).await;
    page.expect("texts('.name').slice(0, 4)", ["zulu", "node-0", "node-1", "node-2"]).await;
    page.mentions("figcaption", "Sampled at 2,048 positions").await;
    page.mentions("figcaption", "the key shares differ").await;

    page.enter(".filter", "NODE-123").await;
    page.shows(".name", &["node-123"]).await;
    page.expect("all('.arcs.lit').length", 1).await;
    page.enter(".filter", "down").await;
    page.shows(".name", &["zulu"]).await;
    page.enter(".filter", "no such thing").await;
    page.shows(".shown", &["0 of 300 match"]).await;
    page.enter(".filter", "").await;

    page.enter(".locate input", "alice").await;
    page.mentions(".fallbacks", " and 294 more").await;

    last.restart();
    page.expect("[texts('.name')[0], texts('.name').at(-1)]", ["node-0", "zulu"]).await;
    page.assert_no_errors_or_outside_requests().await;
}

#[tokio::test]
async fn a_located_key_is_marked_on_the_ring_and_followed_when_it_moves() {
    let backends = Backend::several(["a", "b"]);
    let ringway = Ringway::start(&pool(&Backend::upstreams(&backends))).await;
    let page = Page::open(&ringway).await;

    page.enter(".locate input", "alice\n").await;
    let owner = ringway.get("/", &[("x-user", "alice")]).await.text().to_owned();
    let other = if owner == "a" { "b" } else { "a" };
    page.shows(".owner", &[&format!("Goes to {owner}")]).await;
    page.shows(".fallbacks", &[&format!("Falls back to {other}")]).await;
    let position = located(&ringway, "web", "alice").await["position"].as_f64().unwrap();
    let turn = format!("rotate({})", position / 2f64.powi(32) * 360.0);
    let marker = "['visibility', 'transform'].map((name) => one('.marker').getAttribute(name))";
    page.expect(marker, ["visible", &turn]).await;

    backends.iter().for_each(|backend| backend.set_healthy(backend.name == other));
    page.shows("output span", &[&format!("Goes to {other}"), "No fallback"]).await;

    backends.iter().for_each(|backend| backend.set_healthy(false));
    page.mentions(".fallbacks", "the ring is empty").await;
    page.shows(".summary", &["Not serving: 2 of 2 down"]).await;
    page.shows("figcaption", &["No upstream owns any keys."]).await;
    page.expect(&format!("{marker}[0]"), "hidden").await;
    page.assert_no_errors_or_outside_requests().await;
}

#[tokio::test]
async fn names_keys_and_errors_stay_text() {
    const NAME: &str = "<img src=x onerror=alert(1)>";
    const POOL: &str = "<u>a&b=c #+%</u>";
    const KEY: &str = " \"><script>alert(1)</script>&pool=web+é%41";
    let backends = Backend::several([NAME, "__proto__"]);
    let upstreams = Backend::upstreams(&backends);
    let config = pool(&upstreams).replace("[pool.web]", &format!("[pool.'{POOL}']"));
    let ringway = Ringway::start(&config).await;
    let page = Page::open(&ringway).await;

    page.shows(".pool h2", &[POOL]).await;
    page.shows(".name", &["__proto__", NAME]).await;
    page.enter(".locate input", KEY).await;
    page.shows(".owner", &[&goes_to(&located(&ringway, POOL, KEY).await)]).await;
    page.mentions("output", NAME).await;
    let sent = "new URL(performance.getEntriesByType('resource')
        .findLast((entry) => entry.name.includes('api/locate')).name).searchParams.get('key')";
    page.expect(sent, KEY).await;

    backends[0].set_healthy(false);
    page.mentions(".detail", NAME).await;
    assert!(!ringway.try_reload(&format!("{config}\n'{NAME}' = 1")).await);
    page.mentions(".failed-reload pre", NAME).await;
    assert_eq!(page.eval("all('body img, body script, body u')").await, json!([]));
    page.assert_no_errors_or_outside_requests().await;
}
