//! Lists, watches, and an API that fails.

use testkit::get;
use testkit::tls::Authority;

use super::*;

const FAILED: &str = "the Kubernetes API failed";
const RULE: &str =
    "{apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [list, watch]}";

async fn failures(ringway: &Ringway) -> f64 {
    ringway.metric("kubernetes_failures_total", &[("service", "shop/app")]).await
}

#[tokio::test]
async fn a_watch_that_ends_goes_on_from_its_last_bookmark_without_a_list() {
    let api = MockApi::start();
    let _a = ready_pods(&api, ["a"]);
    let ringway = start(&site(&api, "")).await;
    api.wait_for_watch().await;
    let version = api.bookmark();
    api.end_watches();
    let _b = ready_pods(&api, ["b"]);
    wait_for_pods(&ringway, &["a", "b"], &["a", "b"]).await;
    assert_eq!(api.state().watches.last(), Some(&version));
    assert_eq!(api.state().lists, 1);
    assert_eq!(failures(&ringway).await, 0.0);
}

#[tokio::test]
async fn a_410_inside_a_200_leads_to_a_list_and_is_no_failure() {
    let api = MockApi::start();
    let _pods = ready_pods(&api, ["a", "b"]);
    let ringway = start(&site(&api, "")).await;
    api.wait_for_watch().await;
    api.silence_watches();
    api.delete("a");
    api.compact();
    api.end_watches();
    wait_for_pods(&ringway, &["b"], &["b"]).await;
    assert_eq!(api.state().lists, 2);
    assert_eq!(failures(&ringway).await, 0.0);
}

#[tokio::test]
async fn an_event_that_cannot_be_read_leads_to_a_list() {
    let api = MockApi::start();
    let _a = ready_pods(&api, ["a"]);
    let ringway = start(&site(&api, "")).await;
    api.wait_for_watch().await;
    api.send("{\"type\":\"MODIFIED\",\"obj");
    let _b = ready_pods(&api, ["b"]);
    ringway.wait_for_log("an event cannot be read").await;
    wait_for_pods(&ringway, &["a", "b"], &["a", "b"]).await;
}

#[tokio::test]
async fn the_last_pods_stay_while_the_api_fails_but_an_empty_list_is_believed() {
    let mut api = MockApi::start();
    let _pods = ready_pods(&api, ["a", "b"]);
    let ringway = start(&site(&api, "")).await;
    let owners = keys::owners(ringway.address(), 20).await;

    api.server.stop().await;
    ringway.wait_for_log("cannot connect").await;
    ringway.reload(&site(&api, "attempts = 2")).await;
    api.state().list_answer = Some((500, "broken".into()));
    api.server.restart();
    ringway.wait_for_log("answered 500").await;
    api.state().list_answer = Some((200, "{}".into()));
    ringway.wait_for_log("its list cannot be read").await;
    assert_eq!(keys::owners(ringway.address(), 20).await, owners);
    assert!(failures(&ringway).await >= 3.0);

    api.delete("a");
    api.delete("b");
    api.state().list_answer = None;
    wait_for_pods(&ringway, &[], &[]).await;
    assert_eq!(ringway.get("/", &[("x-user", "1")]).await.status, 503);
    ringway.wait_for_log("the Kubernetes API works again").await;
}

#[tokio::test]
async fn an_api_that_is_down_at_the_start_is_asked_until_it_answers() {
    let mut api = MockApi::start();
    api.server.stop().await;
    let _a = ready_pods(&api, ["a"]);
    let ringway = start(&site(&api, "")).await;
    eventually("a third failure", async || failures(&ringway).await >= 3.0).await;
    assert_eq!(ringway.logged(FAILED).len(), 1);
    let readiness = get(ringway.admin(), "/readyz", &[]).await;
    assert_eq!(readiness.status, 503);
    assert_eq!(readiness.text(), "waiting for the Kubernetes API to list Service shop/app\n");
    api.server.restart();
    wait_for_pods(&ringway, &["a"], &["a"]).await;
    assert_eq!(get(ringway.admin(), "/readyz", &[]).await.status, 200);
}

#[tokio::test]
async fn a_replica_that_has_been_ready_stays_so_while_the_api_is_down() {
    let mut api = MockApi::start();
    let _a = ready_pods(&api, ["a"]);
    let ringway = start(&site(&api, "")).await;
    api.server.stop().await;
    eventually("a failure", async || failures(&ringway).await >= 1.0).await;
    assert_eq!(get(ringway.admin(), "/readyz", &[]).await.status, 200);

    ringway.reload(&site(&api, "").replace("shop/app", "shop/other")).await;
    assert_eq!(get(ringway.admin(), "/readyz", &[]).await.status, 200);
    ringway.reload(&site(&api, "")).await;
    assert_eq!(get(ringway.admin(), "/readyz", &[]).await.status, 200);
}

#[tokio::test]
async fn a_rotated_token_is_used_without_a_reload_and_is_never_logged() {
    let directory = TempDir::new().unwrap();
    let api = MockApi::start_secured(directory.path());
    let _a = ready_pods(&api, ["a"]);
    let ringway = start_in(directory, &site(&api, "")).await;
    api.wait_for_watch().await;
    api.rotate_token(ringway.directory.path(), "second-token");
    api.end_watches();
    let _b = ready_pods(&api, ["b"]);
    wait_for_pods(&ringway, &["a", "b"], &["a", "b"]).await;
    assert_eq!(failures(&ringway).await, 0.0);

    api.state().token = Some("third-token".into());
    api.end_watches();
    let message = ringway.wait_for_log("answered 401").await["message"].to_string();
    assert!(message.contains("token needs a valid token") && message.contains(RULE), "{message}");
    assert!(!format!("{:?}", ringway.log()).contains("second-token"));
}

#[tokio::test]
async fn an_account_that_may_list_but_not_watch_is_told_the_rule_once_and_still_follows() {
    let directory = TempDir::new().unwrap();
    let api = MockApi::start_secured(directory.path());
    api.state().watch_status = Some(403);
    let ringway = start_in(directory, &site(&api, "")).await;
    let message = ringway.wait_for_log("answered 403").await["message"].to_string();
    for part in ["the API's own words", "a Role in the namespace shop", RULE] {
        assert!(message.contains(part), "{message}");
    }
    let _a = ready_pods(&api, ["a"]);
    wait_for_pods(&ringway, &["a"], &["a"]).await;
    eventually("a third failure", async || failures(&ringway).await >= 3.0).await;
    assert_eq!(ringway.logged(FAILED).len(), 1);
}

#[tokio::test]
async fn a_server_that_the_authority_has_not_signed_gets_no_request() {
    let directory = TempDir::new().unwrap();
    let api = MockApi::start_secured(directory.path());
    Authority::new("another", None).write(directory.path());
    let ringway = start_in(directory, &site(&api, "")).await;
    let message = ringway.wait_for_log(FAILED).await["message"].to_string();
    assert!(message.contains("certificate") && !message.contains("upstream"), "{message}");
    assert_eq!(api.state().lists, 0);
}

#[tokio::test]
async fn pools_share_a_watch_which_lasts_through_reloads_and_ends_with_its_last_entry() {
    let api = MockApi::start();
    let [a] = ready_pods(&api, ["a"]);
    let ringway = start(&site(&api, "")).await;
    api.wait_for_watch().await;
    let second = format!("[pool.z]\n{SERVICE}\n[[route]]\npath = '/z'\npool = 'z'");
    ringway.reload(&site(&api, &second)).await;
    assert_eq!(ringway.get("/z", &[]).await.text(), "a");
    assert_eq!(api.state().lists, 1);
    assert_eq!(api.state().watches.len(), 1);

    ringway.reload(&site(&api, "").replace(SERVICE, &Backend::upstreams([&a]))).await;
    eventually("the watch to end", async || api.open_watches() == 0).await;
}

#[tokio::test]
async fn a_reload_to_another_api_keeps_the_pods_until_that_one_answers() {
    let [old, new] = [MockApi::start(), MockApi::start()];
    let _a = ready_pods(&old, ["a"]);
    let _b = ready_pods(&new, ["b"]);
    let ringway = start(&site(&old, "")).await;
    new.state().list_answer = Some((503, String::new()));
    ringway.reload(&site(&new, "")).await;
    ringway.wait_for_log("answered 503").await;
    assert_eq!(keys::owners(ringway.address(), 1).await, ["a"]);
    new.state().list_answer = None;
    wait_for_pods(&ringway, &["b"], &["b"]).await;
    assert_eq!(old.open_watches(), 0);
}

#[tokio::test]
async fn outside_a_pod_the_log_says_what_to_set() {
    let ringway = start(&config("", SERVICE)).await;
    ringway.wait_for_log("KUBERNETES_SERVICE_HOST is not set; add `kubernetes` to [server]").await;
}
