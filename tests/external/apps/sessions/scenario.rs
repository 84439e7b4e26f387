//! The changes that every application is taken through, and what each may cost.

use testkit::eventually;

use super::App;
use super::clients::{Affinity, Clients, Session};
use super::deployment::Deployment;

/// The sessions that are opened after each change.
const NEW_SESSIONS: usize = 16;

/// Which sessions a change may disturb.
#[derive(Clone, Copy)]
enum Disruption {
    Nothing,
    /// Those on this server, which have to start anew elsewhere.
    Server(&'static str),
    /// Those on a WebSocket, though a key that is still in use keeps its server.
    WebSockets,
}

pub struct Scenario {
    pub deployment: Deployment,
    clients: Clients,
    affinity: Affinity,
    sessions: Vec<Session>,
}

impl Scenario {
    /// No session may notice either. It ends by reducing the recipe to its key, to show that the
    /// rest is needed and that these clients do notice a lost session.
    pub async fn scale_out_and_drain(app: App) {
        let mut scenario = Self::start(app, 1).await;
        scenario.scale_out().await;
        scenario.drain().await;

        scenario.deployment.keep_only_the_key().await;
        scenario.clients.work().await;
        let is_lost = |session: &Session| {
            session.failures > 0 || session.fault.as_ref().is_some_and(|it| it.contains("split"))
        };
        scenario.clients.wait_for_failures(3, is_lost).await;
    }

    pub async fn on_one_ringway(app: App) {
        Self::start(app, 1).await.change_the_pool().await;
    }

    pub async fn on_two_replicas(app: App) {
        let mut scenario = Self::start(app, 2).await;
        scenario.change_the_pool().await;
        // By now many sessions are not where the ring would put them.
        scenario.lose_the_store().await;
        scenario.restart_the_replicas().await;
    }

    pub async fn start(app: App, replicas: usize) -> Self {
        let deployment = Deployment::start(&app.server, app.recipe, replicas).await;
        let clients = Clients::start(app.clients, app.affinity);
        let mut scenario =
            Self { deployment, clients, affinity: app.affinity, sessions: Vec::new() };
        scenario.open("the start", app.sessions).await;
        scenario.expect_servers("the start", 0, &["a", "b", "c"]);
        scenario
    }

    async fn scale_out(&mut self) {
        self.deployment.add("d").await;
        self.check_ring_change("scale-out", "d").await;
        self.open("scale-out", NEW_SESSIONS).await;
        self.expect_servers("scale-out", 0, &["a", "b", "c", "d"]);
    }

    async fn drain(&mut self) {
        self.deployment.drain("c").await;
        self.check_ring_change("a drain", "c").await;
        let first_new = self.sessions.len();
        self.open("a drain", NEW_SESSIONS).await;
        self.expect_servers("a drain", first_new, &["a", "b", "d"]);
    }

    async fn change_the_pool(&mut self) {
        self.scale_out().await;

        self.deployment.kill("b").await;
        self.check("a kill", Disruption::Server("b")).await;
        self.open("a kill", NEW_SESSIONS).await;
        self.expect_servers("a kill", 0, &["a", "c", "d"]);

        self.deployment.recover("b").await;
        self.check_ring_change("a recovery", "b").await;
        self.open("a recovery", NEW_SESSIONS).await;
        self.expect_servers("a recovery", 0, &["a", "b", "c", "d"]);

        self.drain().await;

        self.deployment.remove("c").await;
        let disruption = if self.affinity == Affinity::Hold {
            Disruption::Server("c")
        } else {
            Disruption::Nothing
        };
        self.check("a removal", disruption).await;
        self.expect_servers("a removal", 0, &["a", "b", "d"]);

        let shared = async || self.deployment.keys_seen_by_all() > 0;
        eventually("requests of one session to have reached every replica", shared).await;
    }

    async fn lose_the_store(&mut self) {
        self.deployment.kill_store().await;
        self.check("the store's death", Disruption::Nothing).await;
        self.open("the store's death", NEW_SESSIONS).await;
        self.deployment.restart_store().await;
        self.check("the store's return", Disruption::Nothing).await;
    }

    async fn restart_the_replicas(&mut self) {
        for index in 0..self.deployment.replicas.len() {
            self.deployment.withdraw_replica(index);
            // Using every session ends its long poll on that replica, as time would in production.
            self.clients.report().await;
            self.deployment.restart_replica(index).await;
            self.check(&format!("the restart of replica {index}"), Disruption::WebSockets).await;
        }
        self.open("the restarts", NEW_SESSIONS).await;
    }

    /// No session may have noticed `stage`, and new ones go to exactly `servers`.
    pub async fn expect_no_loss(&mut self, stage: &str, servers: &[&str]) {
        self.check(stage, Disruption::Nothing).await;
        let first_new = self.sessions.len();
        self.open(stage, NEW_SESSIONS).await;
        self.expect_servers(stage, first_new, servers);
    }

    /// Returns the sessions that it has ended.
    pub async fn end_sessions_on(&mut self, server: &str) -> Vec<Session> {
        self.clients.leave(server).await;
        self.sessions.extract_if(.., |session| session.server == server).collect()
    }

    /// New sessions must work at their first try.
    async fn open(&mut self, stage: &str, count: usize) {
        self.clients.open(self.deployment.address(), count).await;
        let sessions = self.clients.settle(&self.deployment, stage).await;
        assert!(sessions.len() >= self.sessions.len() + count);
        let failed = sessions[self.sessions.len()..].iter().filter(|session| session.failures > 0);
        let failed = Vec::from_iter(failed);
        assert!(failed.is_empty(), "{stage}: {} new sessions failed: {failed:#?}", failed.len());
        self.compare(stage, sessions, unchanged);
    }

    /// The ring gave keys to `server` or took them from it, while every server kept running.
    async fn check_ring_change(&mut self, stage: &str, server: &str) {
        if self.affinity != Affinity::Close {
            return self.check(stage, Disruption::Nothing).await;
        }
        let sessions = self.use_all(stage).await;
        let moved = |old: &Session, new: &Session| (old.server == server) != (new.server == server);
        assert!(self.sessions.iter().zip(&sessions).any(|(old, new)| moved(old, new)), "{stage}");
        self.compare(stage, sessions, |old, new| moved(old, new) || unchanged(old, new));
    }

    async fn check(&mut self, stage: &str, disruption: Disruption) {
        let sessions = self.use_all(stage).await;
        self.compare(stage, sessions, |old, new| match disruption {
            Disruption::Server(gone) if old.server == gone => new.server != gone,
            Disruption::WebSockets if old.on_websocket => {
                new.key != old.key || new.server == old.server
            }
            _ => unchanged(old, new),
        });
    }

    async fn use_all(&mut self, stage: &str) -> Vec<Session> {
        self.clients.work().await;
        let sessions = self.clients.settle(&self.deployment, stage).await;
        for replica in &self.deployment.replicas {
            replica.wait_for_metric("ringway_streams_off_owner", &[], 0.0).await;
        }
        sessions
    }

    fn compare(
        &mut self,
        stage: &str,
        sessions: Vec<Session>,
        allowed: impl Fn(&Session, &Session) -> bool,
    ) {
        let pairs = self.sessions.iter().zip(&sessions).filter(|(old, new)| !allowed(old, new));
        let disturbed: Vec<_> = pairs.map(|(old, new)| format!("{old:?} became {new:?}")).collect();
        assert!(
            disturbed.is_empty(),
            "{stage} disturbed {} sessions: {disturbed:#?}",
            disturbed.len()
        );
        self.sessions = sessions;
    }

    /// The sessions from the `first` on use exactly these servers.
    fn expect_servers(&self, stage: &str, first: usize, expected: &[&str]) {
        let mut used: Vec<_> = self.sessions[first..].iter().map(|s| &s.server).collect();
        used.sort();
        used.dedup();
        assert_eq!(used, expected, "{stage}");
    }
}

fn unchanged(old: &Session, new: &Session) -> bool {
    (&old.key, &old.server, old.failures) == (&new.key, &new.server, new.failures)
}
