//! `discover_kubernetes`, against a mock API.

mod api;
mod commands;
mod pods;
mod sessions;

use tempfile::TempDir;
use testkit::kubernetes::{MockApi, Phase, endpoint, outside_any_cluster, slice};
use testkit::{Backend, Ringway, config, eventually, keys, with_server};

const SERVICE: &str = "upstreams = [{ discover_kubernetes = 'shop/app:http' }]";

/// A pool of the Service's pods, with the further settings `pool`.
fn site(api: &MockApi, pool: &str) -> String {
    with_server(&config("", &format!("{}\n{SERVICE}\n{pool}", keys::KEY)), &api.setting())
}

async fn start_in(directory: TempDir, config: &str) -> Ringway {
    let ringway = Ringway::spawn(directory, config, outside_any_cluster());
    ringway.ready().await;
    ringway
}

async fn start(config: &str) -> Ringway {
    start_in(TempDir::new().unwrap(), config).await
}

/// Starts a backend for each name, and lists it as a ready pod.
fn ready_pods<const N: usize>(api: &MockApi, names: [&str; N]) -> [Backend; N] {
    let backends = Backend::several(names);
    backends.iter().for_each(|backend| api.put_pod(backend, Phase::Ready));
    backends
}

/// Waits until the pool has the upstreams `listed`, and `in_ring` are those that own keys.
async fn wait_for_pods(ringway: &Ringway, listed: &[&str], in_ring: &[&str]) {
    eventually(&format!("the pods {listed:?} with {in_ring:?} in the ring"), async || {
        let status = ringway.status().await;
        let upstreams = status["pools"][0]["upstreams"].as_array().unwrap();
        let owners = upstreams.iter().filter(|it| it["key_share"].as_f64().unwrap() > 0.0);
        upstreams.iter().map(|it| &it["name"]).eq(listed)
            && owners.map(|it| &it["name"]).eq(in_ring)
    })
    .await;
}
