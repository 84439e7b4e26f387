//! The changes that every application is taken through, and what each may cost.

use testkit::eventually;

use super::crowd::{Crowd, Session};
use super::site::Site;
use super::{App, OnMove};

/// The sessions that are opened after each change.
const NEWCOMERS: usize = 16;

/// Which sessions a change may disturb.
#[derive(Clone, Copy)]
enum Cost {
    Nothing,
    /// Those on this server, which have to start anew elsewhere.
    Server(&'static str),
    /// Those on a WebSocket, though a key that is still in use keeps its server.
    WebSockets,
}

pub struct Scenario {
    site: Site,
    crowd: Crowd,
    on_move: OnMove,
    sessions: Vec<Session>,
}

impl Scenario {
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

    async fn start(app: App, replicas: usize) -> Self {
        let site = Site::start(&app.server, app.recipe, replicas).await;
        let crowd = Crowd::start(app.clients, app.on_move == OnMove::Hold);
        let mut scenario = Self { site, crowd, on_move: app.on_move, sessions: Vec::new() };
        scenario.open("the start", app.sessions).await;
        scenario.expect_servers("the start", 0, &["a", "b", "c"]);
        scenario
    }

    async fn change_the_pool(&mut self) {
        self.site.add("d").await;
        self.check_ring_change("scale-out", "d").await;
        self.open("scale-out", NEWCOMERS).await;
        self.expect_servers("scale-out", 0, &["a", "b", "c", "d"]);

        self.site.kill("b").await;
        self.check("a kill", Cost::Server("b")).await;
        self.open("a kill", NEWCOMERS).await;
        self.expect_servers("a kill", 0, &["a", "c", "d"]);

        self.site.recover("b").await;
        self.check_ring_change("a recovery", "b").await;
        self.open("a recovery", NEWCOMERS).await;
        self.expect_servers("a recovery", 0, &["a", "b", "c", "d"]);

        self.site.drain("c").await;
        self.check_ring_change("a drain", "c").await;
        let first_newcomer = self.sessions.len();
        self.open("a drain", NEWCOMERS).await;
        self.expect_servers("a drain", first_newcomer, &["a", "b", "d"]);

        self.site.remove("c").await;
        let cost = if self.on_move == OnMove::Hold { Cost::Server("c") } else { Cost::Nothing };
        self.check("a removal", cost).await;
        self.expect_servers("a removal", 0, &["a", "b", "d"]);

        let shared = async || self.site.keys_seen_by_all() > 0;
        eventually("requests of one session to have reached every replica", shared).await;
    }

    async fn lose_the_store(&mut self) {
        self.site.kill_store().await;
        self.check("the store's death", Cost::Nothing).await;
        self.open("the store's death", NEWCOMERS).await;
        self.site.restart_store().await;
        self.check("the store's return", Cost::Nothing).await;
    }

    async fn restart_the_replicas(&mut self) {
        for index in 0..self.site.replicas.len() {
            self.site.withdraw_replica(index);
            // In place of a balancer's delay: an answer to every session ends its long poll there.
            self.crowd.report().await;
            self.site.restart_replica(index).await;
            self.check(&format!("the restart of replica {index}"), Cost::WebSockets).await;
        }
        self.open("the restarts", NEWCOMERS).await;
    }

    /// New sessions must work at their first try.
    async fn open(&mut self, stage: &str, count: usize) {
        self.crowd.open(self.site.entrance(), count).await;
        let sessions = self.crowd.settle(&self.site, stage).await;
        assert!(sessions.len() >= self.sessions.len() + count);
        let failed = sessions[self.sessions.len()..].iter().filter(|session| session.breaks > 0);
        let failed = Vec::from_iter(failed);
        assert!(failed.is_empty(), "{stage}: {} new sessions failed: {failed:#?}", failed.len());
        self.compare(stage, sessions, unchanged);
    }

    /// The ring gave keys to `server` or took them from it, while every server kept running.
    async fn check_ring_change(&mut self, stage: &str, server: &str) {
        if self.on_move == OnMove::Hold {
            return self.check(stage, Cost::Nothing).await;
        }
        let sessions = self.use_all(stage).await;
        let moved = |old: &Session, new: &Session| (old.server == server) != (new.server == server);
        assert!(self.sessions.iter().zip(&sessions).any(|(old, new)| moved(old, new)), "{stage}");
        self.compare(stage, sessions, |old, new| moved(old, new) || unchanged(old, new));
    }

    async fn check(&mut self, stage: &str, cost: Cost) {
        let sessions = self.use_all(stage).await;
        self.compare(stage, sessions, |old, new| match cost {
            Cost::Server(gone) if old.server == gone => new.server != gone,
            Cost::WebSockets if old.on_websocket => new.key != old.key || new.server == old.server,
            _ => unchanged(old, new),
        });
    }

    async fn use_all(&mut self, stage: &str) -> Vec<Session> {
        self.crowd.work().await;
        let sessions = self.crowd.settle(&self.site, stage).await;
        for replica in &self.site.replicas {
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
        let hurt: Vec<_> = pairs.map(|(old, new)| format!("{old:?} became {new:?}")).collect();
        assert!(hurt.is_empty(), "{stage} disturbed {} sessions: {hurt:#?}", hurt.len());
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
    (&old.key, &old.server, old.breaks) == (&new.key, &new.server, new.breaks)
}
