use std::cell::RefCell;
use std::time::Duration;

use proptest::prelude::*;
use serde_json::{Value, json};
use testkit::eventually;
use testkit::kubernetes::{MockApi, Phase, endpoint, slice};

use super::objects::EventReader;
use super::*;
use crate::config::{Address, Dns, KubernetesApi, ServiceName, ServicePort};

fn list_of(items: impl Into<Value>) -> Result<Slices, String> {
    let list = json!({ "metadata": { "resourceVersion": "1" }, "items": items.into() });
    Slices::from_list(list.to_string().as_bytes()).map(|(slices, _)| slices)
}

fn described(slices: &Slices, port: &ServicePort) -> Vec<String> {
    let describe = |pod: Pod| format!("{} {:?} {:?}", pod.name, pod.addresses, pod.readiness);
    pods(slices, port).into_iter().map(describe).collect()
}

fn pods_in(items: impl Into<Value>) -> Vec<String> {
    described(&list_of(items).unwrap(), &ServicePort::Name("http".into()))
}

fn event(kind: &str, object: &Value) -> String {
    format!("{}\n", json!({ "type": kind, "object": object }))
}

/// Returns whether any event has changed the slices.
fn apply(slices: &mut Slices, body: &str, piece_size: usize) -> bool {
    let mut reader = EventReader::default();
    let mut has_changed = false;
    for mut piece in body.as_bytes().chunks(piece_size) {
        while let Some(event) = reader.next(&mut piece).unwrap() {
            has_changed |= slices.apply(event).ok().unwrap().has_changed;
        }
    }
    has_changed
}

#[test]
fn a_pods_conditions_decide_its_readiness_and_an_unset_one_counts_as_met() {
    use Readiness::*;
    for (conditions, expected) in [
        (json!(null), Ready),
        (json!({}), Ready),
        (json!({ "ready": null, "serving": null, "terminating": null }), Ready),
        (json!({ "ready": true }), Ready),
        (json!({ "ready": false }), NotReady),
        (json!({ "ready": false, "serving": true, "terminating": true }), Terminating),
        (json!({ "ready": false, "serving": false, "terminating": true }), NotReady),
        (json!({ "ready": false, "terminating": true }), NotReady),
        (json!({ "terminating": true }), Terminating),
        // These two are from a Service with `publishNotReadyAddresses`.
        (json!({ "ready": true, "serving": false, "terminating": false }), NotReady),
        (json!({ "ready": true, "serving": true, "terminating": true }), Terminating),
    ] {
        let endpoint = json!({ "addresses": ["127.0.0.1"], "conditions": conditions });
        let slices = list_of([slice("s", 80, [endpoint])]).unwrap();
        assert_eq!(pods(&slices, &ServicePort::Unspecified)[0].readiness, expected, "{conditions}");
    }
}

#[test]
fn null_lists_are_empty_and_an_endpoint_without_an_ip_address_is_left_out() {
    assert!(pods_in(Value::Null).is_empty());
    let placeholder = json!({ "metadata": { "name": "p" }, "endpoints": null, "ports": null });
    let endpoints = [
        json!({ "addresses": null, "targetRef": null, "hostname": null }),
        json!({ "addresses": ["app.example.test"] }),
        json!({ "addresses": ["127.0.0.2", "127.0.0.9"] }),
        json!({ "addresses": ["127.0.0.3"], "hostname": "by-hand" }),
        json!({ "addresses": ["127.0.0.4"], "targetRef": { "name": "two\nlines" } }),
    ];
    assert_eq!(
        pods_in([placeholder, slice("s", 80, endpoints)]),
        [
            "127.0.0.2:80 [127.0.0.2:80] Ready",
            "127.0.0.4:80 [127.0.0.4:80] Ready",
            "by-hand [127.0.0.3:80] Ready"
        ]
    );
}

#[test]
fn other_json_does_not_pass_for_an_empty_list() {
    let pod_list = r#"{"kind":"PodList","metadata":{"resourceVersion":"1"},"items":[]}"#;
    for body in ["", "{}", "[]", "<html>", r#"{"kind":"Status","metadata":{}}"#, pod_list] {
        assert!(Slices::from_list(body.as_bytes()).is_err(), "{body}");
    }
}

#[test]
fn a_port_is_found_in_each_slice_by_name_or_number() {
    let mut old = slice("old", 80, [endpoint("a", "127.0.0.1", Phase::Ready)]);
    let mut new = slice("new", 81, [endpoint("b", "127.0.0.2", Phase::Ready)]);
    new["ports"].as_array_mut().unwrap().insert(0, json!({ "name": "admin", "port": 90 }));
    old["ports"].as_array_mut().unwrap().extend([
        json!({ "name": "admin", "port": 90, "protocol": "UDP" }),
        json!({ "name": "wrong", "port": 65_616 }),
    ]);
    let slices = list_of([old, new]).unwrap();
    let both = ["a [127.0.0.1:80] Ready", "b [127.0.0.2:81] Ready"];
    assert_eq!(described(&slices, &ServicePort::Name("http".into())), both);
    assert_eq!(described(&slices, &ServicePort::Unspecified), both);
    assert_eq!(described(&slices, &ServicePort::Number(80)), both[..1]);
    assert_eq!(described(&slices, &ServicePort::Name("admin".into())), ["b [127.0.0.2:90] Ready"]);
    assert_eq!(port_problem(&slices, &ServicePort::Number(80)), None);
    assert_eq!(
        port_problem(&slices, &ServicePort::Name("web".into())).unwrap(),
        "it has no port named \"web\"; write SERVICE:PORT with one of: admin (90), http (80), http (81)"
    );
}

#[test]
fn a_service_without_ports_needs_a_number_and_one_with_several_needs_a_choice() {
    let mut only = slice("s", 80, [endpoint("a", "127.0.0.1", Phase::Ready)]);
    only["ports"] = Value::Null;
    let slices = list_of([only.clone()]).unwrap();
    assert_eq!(described(&slices, &ServicePort::Number(82)), ["a [127.0.0.1:82] Ready"]);
    assert!(port_problem(&slices, &ServicePort::Unspecified).unwrap().contains("SERVICE:NUMBER"));

    only["ports"] = json!([{ "name": "web", "port": 80 }, { "name": "admin", "port": 90 }]);
    let slices = list_of([only]).unwrap();
    assert!(port_problem(&slices, &ServicePort::Unspecified).unwrap().contains("several ports"));
}

#[test]
fn a_pod_in_two_slices_is_one_pod_whichever_slice_comes_first() {
    let mut successor = endpoint("a", "127.0.0.2", Phase::NotReady);
    successor["targetRef"]["uid"] = "another".into();
    let at_home = |phase| endpoint("a", "127.0.0.1", phase);
    for (one, other, expected) in [
        (at_home(Phase::Ready), at_home(Phase::NotReady), "a [127.0.0.1:80] Ready"),
        (at_home(Phase::Ready), at_home(Phase::Terminating), "a [127.0.0.1:80] Terminating"),
        (
            at_home(Phase::Ready),
            endpoint("a", "::1", Phase::Ready),
            "a [127.0.0.1:80, [::1]:80] Ready",
        ),
        (at_home(Phase::Terminating), successor, "a [127.0.0.2:80] NotReady"),
    ] {
        for [first, second] in [["x", "y"], ["y", "x"]] {
            let slices = [slice(first, 80, [one.clone()]), slice(second, 80, [other.clone()])];
            assert_eq!(pods_in(slices), [expected]);
        }
    }
}

#[test]
fn an_event_that_changes_nothing_of_use_is_no_change() {
    let mut object = slice("s", 80, [endpoint("a", "127.0.0.1", Phase::Ready)]);
    let mut slices = list_of([object.clone()]).unwrap();
    object["endpoints"][0]["zone"] = "elsewhere".into();
    assert!(!apply(&mut slices, &event("MODIFIED", &object), usize::MAX));
}

#[test]
fn an_endless_event_and_too_many_endpoints_are_refused() {
    let mut reader = EventReader::default();
    let piece = vec![b' '; 1 << 20];
    assert_eq!((1..=20).find(|_| reader.next(&mut &piece[..]).is_err()), Some(9));

    let endpoints = vec![r#"{"addresses":["127.0.0.1"]}"#; 100_000].join(",");
    let list = r#"{"metadata":{"resourceVersion":"1"},"items":[{"metadata":{"name":"s"}"#;
    let list = format!(r#"{list},"endpoints":[{endpoints}]}}]}}"#);
    assert!(Slices::from_list(list.as_bytes()).unwrap_err().contains("100,000"));
}

proptest! {
    #![proptest_config(crate::seeded())]

    /// This also shows that nothing is kept of slices and pods that have left.
    #[test]
    fn events_in_pieces_of_any_size_leave_what_a_list_would_give(
        steps in prop::collection::vec((0..4u8, prop::option::of(0..4u8)), 0..12),
        piece_size in 1..2000usize,
    ) {
        let mut current = std::collections::BTreeMap::new();
        let mut body = String::new();
        for (number, size) in steps {
            let pod = |index| endpoint(&format!("pod-{index}"), "127.0.0.1", Phase::Ready);
            let object = slice(&format!("slice-{number}"), 80, (0..size.unwrap_or(1)).map(pod));
            body += &event(if size.is_some() { "MODIFIED" } else { "DELETED" }, &object);
            current.insert(number, size.map(|_| object));
        }
        let mut slices = Slices::default();
        apply(&mut slices, &body, piece_size);
        prop_assert_eq!(slices, list_of(Value::from_iter(current.into_values().flatten())).unwrap());
    }
}

#[derive(Default)]
struct Recorder {
    slices: RefCell<Slices>,
    failures: RefCell<Vec<String>>,
}

impl Observer for Recorder {
    fn slices(&self) -> &RefCell<Slices> {
        &self.slices
    }

    fn updated(&self, _: bool) {}

    fn watching(&self) {}

    fn failed(&self, cause: String) {
        self.failures.borrow_mut().push(cause);
    }
}

/// Runs `test` while a watch with short time limits follows a mock API.
fn while_following(test: impl AsyncFnOnce(&MockApi, &Recorder)) {
    crate::net::runtime().unwrap().block_on(async {
        let api = MockApi::start();
        let address = Address::Ip(api.address());
        let written =
            KubernetesApi { address, tls: None, token_file: None, namespace: "shop".into() };
        let service = ServiceName { namespace: None, name: "app".into() };
        let client = Client::new(Some(written), Dns::default(), service);
        let patience = Duration::from_millis(500);
        let timing = Timing { patience, watch_seconds: 1, ..Timing::DEFAULT };
        let recorder = Recorder::default();
        tokio::select! {
            never = follow(client, &recorder, timing) => match never {},
            () = test(&api, &recorder) => {}
        }
    });
}

#[test]
fn a_silent_watch_is_given_up_and_what_it_missed_is_listed() {
    while_following(async |api, recorder| {
        api.wait_for_watch().await;
        api.silence_watches();
        api.put(slice("s", 80, [endpoint("a", "127.0.0.1", Phase::Ready)]));
        eventually("the pod", async || !recorder.slices.borrow().is_empty()).await;
        assert!(recorder.failures.borrow().iter().any(|cause| cause.contains("silent")));
    });
}

#[test]
fn a_list_that_is_never_answered_is_given_up_and_sent_again() {
    while_following(async |api, recorder| {
        api.state().is_hanging = true;
        eventually("a failure", async || !recorder.failures.borrow().is_empty()).await;
        assert!(recorder.failures.borrow()[0].contains("no list came"));
        api.state().is_hanging = false;
        api.wait_for_watch().await;
    });
}

#[test]
fn watches_that_end_at_once_come_ever_further_apart() {
    while_following(async |api, _| {
        api.state().watch_status = Some(410);
        let start = tokio::time::Instant::now();
        eventually("five watches", async || api.state().watches.len() >= 5).await;
        assert!(start.elapsed() >= Timing::DEFAULT.first_pause * 7);
    });
}
