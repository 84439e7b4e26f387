//! `ringway run --watch`.

use std::fs;
use std::os::unix::fs::symlink;

use tempfile::TempDir;
use testkit::dns::{Entry, Nameserver};
use testkit::tls::CERTIFICATES;
use testkit::{Backend, Ringway, config, eventually};

use super::fixtures::{Certificate, HELD_CHECKS, SlowBackend, pool, serving, wait_until_served_by};

async fn watching(directory: TempDir, config: &str) -> Ringway {
    let ringway = Ringway::spawn_watching(directory, config);
    ringway.ready().await;
    ringway
}

#[tokio::test]
async fn a_changed_file_is_loaded_also_after_a_broken_one() {
    let [a, b] = Backend::several(["a", "b"]);
    let ringway = watching(TempDir::new().unwrap(), &serving(&a)).await;
    fs::write(ringway.path("more.toml"), "[pool").unwrap();
    ringway.wait_for_log("reload failed").await;
    assert_eq!(ringway.get("/", &[]).await.text(), "a");
    ringway.write_config(&serving(&b));
    fs::remove_file(ringway.path("more.toml")).unwrap();
    wait_until_served_by(&ringway, "b").await;
}

#[tokio::test]
async fn a_config_map_swap_is_loaded() {
    let (directory, [a, b]) = (TempDir::new().unwrap(), Backend::several(["a", "b"]));
    let root = directory.path().to_owned();
    let publish = |version: &str, backend| {
        fs::create_dir(root.join(version)).unwrap();
        let text = format!("[pool.web]\n{}", pool([backend], ""));
        fs::write(root.join(version).join("web.toml"), text).unwrap();
        symlink(version, root.join("..data_tmp")).unwrap();
        fs::rename(root.join("..data_tmp"), root.join("..data")).unwrap();
    };
    publish("..1", &a);
    symlink("..data/web.toml", root.join("web.toml")).unwrap();
    let ringway = watching(directory, &config("", "").replace("[pool.web]", "")).await;
    assert_eq!(ringway.get("/", &[]).await.text(), "a");
    publish("..2", &b);
    fs::remove_dir_all(root.join("..1")).unwrap();
    wait_until_served_by(&ringway, "b").await;
}

#[tokio::test]
async fn a_certificate_is_renewed_during_the_start_and_after_it() {
    let (directory, a) = (TempDir::new().unwrap(), SlowBackend::start("a"));
    Certificate::issue(directory.path());
    let ringway =
        Ringway::spawn_watching(directory, &config(CERTIFICATES, &pool([&a.backend], HELD_CHECKS)));
    eventually("the first check", async || a.backend.connections() > 0).await;
    let early = Certificate::issue(ringway.directory.path());
    a.release();
    ringway.ready().await;
    early.wait_until_served(ringway.address()).await;
    Certificate::issue(ringway.directory.path()).wait_until_served(ringway.address()).await;
}

#[tokio::test]
async fn a_certificate_that_comes_after_its_configuration_is_loaded() {
    let a = Backend::start("a");
    let ringway = watching(TempDir::new().unwrap(), &serving(&a)).await;
    ringway.write_config(&config(CERTIFICATES, &pool([&a], "")));
    ringway.wait_for_log("reload failed").await;
    Certificate::issue(ringway.directory.path()).wait_until_served(ringway.address()).await;
}

#[tokio::test]
async fn restless_dns_does_not_keep_a_change_from_being_seen() {
    let ([a, b], dns) = (Backend::several(["a", "b"]), Nameserver::start().await);
    let names = ["early.test", "late.test"];
    let beside = |backend: &Backend| {
        let port = a.address.port();
        let restless = names.map(|name| format!("{{ address = \"{name}:{port}\", weight = 0 }}"));
        dns.config(&[], &format!("upstreams = [{}, {}]", backend.entry(""), restless.join(", ")))
    };
    let change = |name| dns.set(name, Entry::pods([1 + dns.lookups(name) as u8]));
    // A lost query staggers the names' refreshes, so DNS answers come more than once a second.
    change(names[0]);
    dns.set(names[1], Entry::Silence);
    let ringway = Ringway::spawn_watching(TempDir::new().unwrap(), &beside(&a));
    dns.wait_for_lookups(names[1], 1).await;
    change(names[1]);
    ringway.ready().await;
    ringway.write_config(&beside(&b));
    eventually("the change", async || {
        names.into_iter().for_each(change);
        ringway.get("/", &[]).await.text() == "b"
    })
    .await;
}
