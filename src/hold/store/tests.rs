//! What requests wait for after a pause of the process, on a paused clock.

use std::pin::pin;

use futures_util::FutureExt;
use tokio::time::advance;

use super::*;
use crate::hold::{HoldGroup, Limits};
use crate::runtime::clock;

const PAUSE: Duration = Duration::from_secs(2);

/// A client without a connection, whose replica has had one tick.
async fn client() -> (Rc<Shared>, impl Fn()) {
    // The process's clock may have been started by a test whose time is further on.
    while clock::uptime().is_zero() {
        advance(Duration::from_secs(3600)).await;
    }
    let client = StoreClient::new(Rc::new(Replica::new(1).into()), Box::new(|| {}));
    let tick = client.after_tick();
    tick();
    (client.shared, tick)
}

async fn run_for(millis: u64, tick: impl Fn()) {
    for _ in 0..millis / 100 {
        advance(Duration::from_millis(100)).await;
        tick();
    }
}

#[tokio::test(start_paused = true)]
async fn after_a_pause_requests_wait_for_a_new_report_to_come_back_and_for_a_load() {
    let (shared, tick) = client().await;
    let send = || shared.replica.borrow_mut().next_report(micros_now()).unwrap();
    let receive = |report| {
        shared.replica.borrow_mut().receive(report, micros_now());
        tick();
    };
    let old_report = send();
    assert!(!shared.store.is_behind());
    advance(PAUSE).await;
    let mut request = pin!(shared.store.catch_up());
    assert!(request.as_mut().now_or_never().is_none());
    receive(old_report);
    assert!(shared.store.is_behind());

    shared.is_loading.set(true);
    receive(send());
    assert!(request.as_mut().now_or_never().is_none());
    shared.is_loading.set(false);
    tick();
    assert!(request.now_or_never().is_some() && !shared.store.is_behind());
}

#[tokio::test(start_paused = true)]
async fn after_a_pause_requests_wait_a_second_at_most_and_not_for_a_store_that_is_down() {
    let (shared, tick) = client().await;
    advance(PAUSE).await;
    run_for(1000, &tick).await;
    assert!(shared.store.is_behind());
    run_for(100, &tick).await;
    assert!(!shared.store.is_behind());

    shared.store.set_down("it was killed");
    advance(PAUSE).await;
    tick();
    assert!(!shared.store.is_behind());
}

#[tokio::test(start_paused = true)]
async fn a_pause_of_the_process_is_no_delay_of_the_stores() {
    let (shared, tick) = client().await;
    let group = HoldGroup::with_shards("web", 1);
    group.set_limits(Some(Limits { hold_for: 100 * PAUSE, max_keys: 10, learns: false }));
    let table = group.table().unwrap();
    table.set_has_store(true, micros_now());
    let target = group.holders.named("a");
    let mut lease = table.claim(Digest::of(b"lobby"), micros_now(), &target, |_| false);
    let mut request = pin!(shared.store.confirm(&mut lease));
    assert!(request.as_mut().now_or_never().is_none());

    advance(PAUSE).await;
    assert!(request.as_mut().now_or_never().is_none());
    tick();
    let report = shared.replica.borrow_mut().next_report(micros_now()).unwrap();
    shared.replica.borrow_mut().receive(report, micros_now());
    run_for(900, &tick).await;
    assert!(request.as_mut().now_or_never().is_none() && !shared.store.is_down.load(Relaxed));
    run_for(200, &tick).await;
    assert!(request.now_or_never().is_some() && shared.store.is_down.load(Relaxed));
}
