//! `backup = true`.

use super::*;

fn with_backup([a, b, spare]: &[Backend; 3], checks: &str) -> String {
    keyed(&[checks, &upstreams([a.entry(""), b.entry(""), spare.entry("backup = true")])])
}

#[tokio::test]
async fn a_backup_is_in_the_ring_only_while_no_other_upstream_is() {
    let backends = Backend::several(["a", "b", "spare"]);
    let ringway = Ringway::start(&with_backup(&backends, QUICK_CHECKS)).await;
    assert_eq!(served(&ringway, 30).await, owners(&ring_of(&["a", "b"]), 30));
    assert_eq!(ringway.status().await["pools"][0]["upstreams"][2]["backup"], true);
    for (changed, healthy, serving) in [(0, false, "b"), (1, false, "spare"), (0, true, "a")] {
        backends[changed].set_healthy(healthy);
        ringway.wait_for_health(&backends[changed].name, healthy).await;
        assert_eq!(served(&ringway, 30).await, [serving; 30]);
        assert_eq!(key_share(&ringway, serving).await, 1.0);
    }
}

#[tokio::test]
async fn a_retry_reaches_the_backup_before_the_checks_know() {
    let mut backends = Backend::several(["a", "b", "spare"]);
    let settings = format!("{FIRST_CHECK_ONLY}\nattempts = 3");
    let ringway = Ringway::start(&with_backup(&backends, &settings)).await;
    backends[0].stop().await;
    backends[1].stop().await;
    assert_eq!(served(&ringway, 10).await, ["spare"; 10]);
}

#[tokio::test]
async fn check_plan_and_locate_give_a_backup_no_keys() {
    let backends = Backend::several(["a", "b", "spare"]);
    let text = with_backup(&backends, "");
    let table = printed(run_on(&text, &["check"]).await);
    let row = table.lines().find(|line| line.contains("spare")).unwrap();
    assert!(row.ends_with("backup") && row.contains(" 0.00%"), "{table}");

    let keys: Vec<String> = keys(30).collect();
    let args: Vec<&str> = ["locate"].into_iter().chain(keys.iter().map(String::as_str)).collect();
    let located = printed(run_on(&text, &args).await);
    let located: Vec<_> = located.lines().map(|line| line.split_once('\t').unwrap().1).collect();
    assert_eq!(located, owners(&ring_of(&["a", "b"]), 30));

    let without = keyed(&[&Backend::upstreams(&backends[..2])]);
    let planned = plan_between(&without, &text).await;
    assert_eq!(planned.lines().next(), plan_between(&without, &without).await.lines().next());
}

#[tokio::test]
async fn a_retry_reaches_the_backup_that_will_own_its_key_and_the_tools_say_so() {
    let [mut a, x, y] = Backend::several(["a", "x", "y"]);
    let entries = [a.entry(""), x.entry("backup = true"), y.entry("backup = true")];
    let text = keyed(&[FIRST_CHECK_ONLY, &upstreams(entries)]);
    for order in [["x", "y"], ["y", "x"]] {
        let key = key_for(&ring_of(&["x", "y"]), &order);
        let ringway = Ringway::start(&text).await;
        let answers = [
            printed(
                run_on(&text, &["explain", "--json", "-H", &format!("X-Key: {key}"), "/"]).await,
            ),
            printed(run_on(&text, &["locate", "--json", &key]).await),
            get(ringway.admin(), &format!("/api/locate?key={key}"), &[]).await.text().to_owned(),
        ];
        for answer in answers {
            assert_eq!(answer.parse::<Value>().unwrap()["fallbacks"], serde_json::json!(order));
        }
        a.stop().await;
        assert_eq!(ringway.get("/", &[("x-key", &key)]).await.text(), order[0]);
        a.restart();
    }
}
