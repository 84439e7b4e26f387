//! The shipped manifests and the manual's commands, on a real Kubernetes control plane.

mod application;
mod control_plane;
mod kubelet;
mod namespace;

use std::cell::Cell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tempfile::TempDir;
use testkit::{Connection, Reply, Ringway};
use tokio::time::sleep;

use application::Application;
use control_plane::{ControlPlane, core, in_time};
use kubelet::Kubelet;

const MANUAL: &str = include_str!("../../../docs/kubernetes.md");
const SESSIONS: usize = 60;

/// The first shell block under `heading` in the manual.
fn printed_under(heading: &str) -> &'static str {
    let (_, section) = MANUAL.split_once(&format!("\n## {heading}\n")).unwrap();
    section.split_once("```sh\n").unwrap().1.split_once("```").unwrap().0
}

/// The control plane is slow to start, so one test takes every step.
#[tokio::test]
async fn a_rolling_update_loses_no_session_and_an_empty_service_gets_no_traffic() {
    let name = "kubernetes::a_rolling_update_loses_no_session_and_an_empty_service_gets_no_traffic";
    if !namespace::is_inside(name).await {
        return;
    }
    let directory = TempDir::new().unwrap();
    namespace::furnish(directory.path(), kubelet::NETWORK, kubelet::HOSTS).await;
    let plane = ControlPlane::start(directory.path(), kubelet::NODE_IP).await;
    let kubelet = Kubelet::register(&plane).await;
    let steps = async {
        let cluster = Cluster::install(&plane, &kubelet).await;
        cluster.roll_out_under_sessions().await;
        cluster.scale_to_zero().await;
        cluster.start_without_the_role().await;
    };
    tokio::select! {
        never = kubelet.run() => match never {},
        () = steps => {}
    }
}

struct Cluster<'a> {
    plane: &'a ControlPlane,
    kubelet: &'a Kubelet<'a>,
    replicas: Vec<Rc<Ringway>>,
    /// Requests go to each replica in turn, as a Service would spread them.
    requests: Cell<usize>,
}

impl<'a> Cluster<'a> {
    async fn install(plane: &'a ControlPlane, kubelet: &'a Kubelet<'a>) -> Self {
        plane.shell(printed_under("The manifests")).await;
        let replicas = kubelet.replicas.borrow().clone();
        assert_eq!(replicas.len(), 3);
        let cluster = Self { plane, kubelet, replicas, requests: Cell::new(0) };
        cluster.wait_for_metric("store_up", 1.0).await;
        cluster.wait_for_metric("upstream_healthy", 3.0).await;
        cluster
    }

    async fn roll_out_under_sessions(&self) {
        let mut homes = Vec::new();
        for user in 0..SESSIONS {
            homes.push(self.succeed("POST", user).await);
        }
        let old_pods = BTreeSet::from_iter(homes.clone());
        assert_eq!(old_pods.len(), 3);
        let visit_all = async || {
            for (user, home) in homes.iter().enumerate() {
                assert_eq!(self.succeed("GET", user).await, *home);
            }
            // Without this, a user would come to the same replica in every round.
            self.requests.update(|count| count + 1);
        };

        let script = format!("IMAGE=app:2\n{}", printed_under("A rolling deploy"));
        let users = async {
            in_time("all old pods to drain", async || {
                visit_all().await;
                self.all_have("upstream_draining", 3.0).await
            })
            .await;
            // A hook that did not wait would end within these rounds.
            for _ in 0..10 {
                visit_all().await;
                sleep(Duration::from_millis(400)).await;
            }
            for user in SESSIONS..2 * SESSIONS {
                assert!(!old_pods.contains(&self.succeed("POST", user).await));
            }
            for (user, home) in homes.iter().enumerate() {
                assert_eq!(self.succeed("DELETE", user).await, *home);
            }
        };
        tokio::join!(self.plane.shell(&script), users);

        let pods = self.plane.get(&core("pods")).await.to_string();
        assert!(old_pods.iter().all(|name| !pods.contains(name)));
        for user in SESSIONS..2 * SESSIONS {
            self.succeed("GET", user).await;
        }
        assert!(self.all_have("held_keys_moved_total", 0.0).await);
        println!("{SESSIONS} sessions and {} requests, none lost", self.requests.get());
    }

    /// The pods' grace period runs out while keys are still held on them, and other servers then
    /// get their addresses.
    async fn scale_to_zero(&self) {
        self.plane.shell("kubectl scale deployment/app --replicas=0").await;
        self.wait_for_metric("upstream_draining", 3.0).await;
        self.succeed("POST", 2 * SESSIONS).await;
        self.kubelet.end_grace_periods();
        self.wait_for_metric("upstream_draining", 0.0).await;

        let mut strangers = Vec::new();
        for ip in self.kubelet.addresses() {
            strangers.push(Application::start("stranger", ip).await);
        }
        assert_eq!(strangers.len(), 6);
        // This is long enough for health checks to find the strangers, if any still ran.
        for user in SESSIONS..2 * SESSIONS {
            assert_eq!(self.send("GET", user).await.status, 503);
            sleep(Duration::from_millis(100)).await;
        }
        assert!(strangers.iter().all(|stranger| stranger.connections.load(SeqCst) == 0));
    }

    async fn start_without_the_role(&self) {
        let script = "kubectl delete rolebinding ringway\n\
                      kubectl scale deployment/ringway --replicas=4";
        self.plane.shell(script).await;
        in_time("a fourth replica", async || self.kubelet.replicas.borrow().len() == 4).await;
        let replica = self.kubelet.replicas.borrow()[3].clone();
        let message = replica.wait_for_log("answered 403").await["message"].to_string();
        for part in ["system:serviceaccount:shop:ringway", "verbs: [list, watch]"] {
            assert!(message.contains(part), "{message}");
        }
    }

    async fn send(&self, method: &str, user: usize) -> Reply {
        let turn = self.requests.replace(self.requests.get() + 1);
        let mut connection = Connection::http1(self.replicas[turn % 3].address()).await;
        connection.send(method, "/", &[("x-user-id", &format!("user-{user}"))], "").await
    }

    /// Returns the pod that answered.
    async fn succeed(&self, method: &str, user: usize) -> String {
        let reply = self.send(method, user).await;
        assert_eq!(reply.status, 200, "{method} of user {user}: {}", reply.text());
        reply.text().to_owned()
    }

    async fn all_have(&self, metric: &str, value: f64) -> bool {
        for replica in &self.replicas {
            if replica.metric(metric, &[]).await != value {
                return false;
            }
        }
        true
    }

    async fn wait_for_metric(&self, metric: &str, value: f64) {
        in_time(&format!("{metric} to be {value}"), async || self.all_have(metric, value).await)
            .await;
    }
}
