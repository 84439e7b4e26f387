//! Reloads of listeners, certificates and the admin address.

use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};
use testkit::load::Load;
use testkit::tls::CERTIFICATES;
use testkit::{Backend, Port, Ringway, config, get};
use tokio::net::TcpStream;

use super::fixtures::{
    Certificate, InFlight, SlowBackend, pool, serving, serving_on, start_with_tls,
    wait_until_refused,
};

fn listener(address: SocketAddr) -> String {
    format!("[[listener]]\naddress = \"{address}\"\n")
}

fn other_address(port: &Port) -> SocketAddr {
    ([127, 0, 0, 2], port.address.port()).into()
}

#[tokio::test]
async fn listeners_come_and_go_beside_one_that_stays() {
    let (a, port) = (SlowBackend::start("a"), Port::reserve());
    let ringway = Ringway::start(&serving(&a.backend)).await;
    let work = InFlight::begin(&ringway, &a).await;
    let load = Load::start(ringway.address(), "POST", 4).await;
    for _ in 0..3 {
        ringway.reload(&(listener(port.address) + &serving(&a.backend))).await;
        assert_eq!(get(port.address, "/", &[]).await.text(), "a");
        ringway.reload(&serving(&a.backend)).await;
        assert!(TcpStream::connect(port.address).await.is_err());
    }
    let totals = load.finish().await;
    assert_eq!((totals.lost, totals.closed), (0, 0));
    work.finish(&a).await;
}

#[tokio::test]
async fn a_listener_moves_to_another_address_and_its_work_finishes() {
    let (a, port) = (SlowBackend::start("a"), Port::reserve());
    let ringway = Ringway::start(&serving_on(port.address, &a.backend)).await;
    let work = InFlight::begin(&ringway, &a).await;
    ringway.reload(&serving_on(other_address(&port), &a.backend)).await;
    assert_eq!(get(other_address(&port), "/", &[]).await.text(), "a");
    assert!(TcpStream::connect(port.address).await.is_err());
    assert_eq!(work.finish(&a).await.header("connection"), Some("close"));
}

/// An IPv4-mapped address conflicts with its IPv4 address, as a wildcard does.
#[tokio::test]
async fn a_listener_moves_to_an_address_that_overlaps_its_own() {
    let a = Backend::start("a");
    let ringway = Ringway::start(&serving(&a)).await;
    let address = ringway.address();
    for next in [format!("[::ffff:127.0.0.1]:{}", address.port()), address.to_string()] {
        ringway.reload(&serving_on(next, &a)).await;
        assert_eq!(get(address, "/", &[]).await.text(), "a");
    }
}

#[tokio::test]
async fn a_listener_never_moves_in_with_another_program() {
    let (a, port) = (Backend::start("a"), Port::reserve());
    let ringway = Ringway::start(&serving_on(port.address, &a)).await;
    let other = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    other.set_reuse_port(true).unwrap();
    other.bind(&other_address(&port).into()).unwrap();
    other.listen(1).unwrap();
    assert!(!ringway.try_reload(&serving_on(other_address(&port), &a)).await);
}

#[tokio::test]
async fn a_port_that_cannot_be_bound_fails_the_whole_reload() {
    let ([a, b], free) = (Backend::several(["a", "b"]), Port::reserve());
    let ringway = Ringway::start(&serving(&a)).await;
    let with_free = serving(&b) + &listener(free.address);
    assert!(!ringway.try_reload(&(with_free.clone() + &listener(b.address))).await);
    assert_eq!(ringway.logged(&format!("cannot listen on {}", b.address)).len(), 1);
    assert_eq!(ringway.get("/", &[]).await.text(), "a");
    assert!(TcpStream::connect(free.address).await.is_err());
    ringway.wait_for_metric("ringway_config_last_reload_successful", &[], 0.0).await;

    ringway.reload(&with_free).await;
    assert_eq!(get(free.address, "/", &[]).await.text(), "b");
}

#[tokio::test]
async fn a_listener_turns_to_tls_and_keeps_its_plain_connections() {
    let a = Backend::start("a");
    let ringway = Ringway::start(&serving(&a)).await;
    let mut plain = ringway.connect().await;
    assert_eq!(plain.get("/", &[]).await.text(), "a");
    let certificate = Certificate::issue(ringway.directory.path());
    ringway.reload(&config(CERTIFICATES, &pool([&a], ""))).await;
    assert!(certificate.connect(ringway.address()).await.is_some());
    assert_eq!(plain.get("/", &[]).await.text(), "a");
}

#[tokio::test]
async fn a_renewed_certificate_is_served_and_a_broken_one_is_not() {
    let a = Backend::start("a");
    let (ringway, old) = start_with_tls(&pool([&a], "")).await;
    let same = config(CERTIFICATES, &pool([&a], ""));
    let mut open = old.connect(ringway.address()).await.unwrap();
    let renewed = Certificate::issue(ringway.directory.path());
    ringway.reload(&same).await;
    assert!(old.connect(ringway.address()).await.is_none());
    assert_eq!(open.get("/", &[]).await.text(), "a");

    std::fs::write(ringway.path("site.key"), "half a key").unwrap();
    assert!(!ringway.try_reload(&same).await);
    assert!(renewed.connect(ringway.address()).await.is_some());
}

#[tokio::test]
async fn the_admin_listener_moves_goes_and_returns() {
    let (a, port) = (Backend::start("a"), Port::reserve());
    let admin_on = |table: &str| serving(&a).replace("[admin]\naddress = \"127.0.0.1:0\"", table);
    let [here, there] = [port.address, other_address(&port)]
        .map(|at| admin_on(&format!("[admin]\naddress = \"{at}\"")));
    let ringway = Ringway::start(&here).await;
    ringway.reload(&there).await;
    assert_eq!(get(other_address(&port), "/readyz", &[]).await.status, 200);
    wait_until_refused(port.address).await;
    ringway.reload(&admin_on("")).await;
    wait_until_refused(other_address(&port)).await;
    ringway.reload(&here).await;
    assert_eq!(ringway.status().await["reloads"]["successes"], 3);
}

#[tokio::test]
async fn the_admin_listener_and_a_listener_swap_addresses() {
    let a = Backend::start("a");
    let ringway = Ringway::start(&serving(&a)).await;
    let (proxy, admin) = (ringway.address(), ringway.admin());
    ringway.reload(&serving_on(admin, &a).replace("127.0.0.1:0", &proxy.to_string())).await;
    assert_eq!(get(admin, "/", &[]).await.text(), "a");
    assert_eq!(get(proxy, "/readyz", &[]).await.text(), "ready\n");
}
