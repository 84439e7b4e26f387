//! An application's clients, and what became of their sessions.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;
use testkit::{Connection, PATIENCE};

use super::deployment::Deployment;
use crate::apps::program::Client;

/// A session or a room, as its clients see it.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Session {
    pub key: String,
    pub server: String,
    /// How often so far a client failed, or had to connect again.
    pub failures: u32,
    /// If so, stopping the proxy disconnects it.
    pub on_websocket: bool,
    /// What is wrong with it now.
    pub fault: Option<String>,
}

/// What keeps a session on its server when the ring changes.
#[derive(Clone, Copy, PartialEq)]
pub enum Affinity {
    Hold,
    /// Nothing does: the clients of a key that moves reconnect together.
    Close,
    Pin,
}

pub struct Clients {
    client: Client,
    affinity: Affinity,
}

impl Clients {
    pub fn start(script: &str, affinity: Affinity) -> Self {
        Self { client: Client::start(script), affinity }
    }

    pub async fn open(&mut self, address: SocketAddr, count: usize) {
        self.client.ask(json!(["open", address, count])).await
    }

    /// Uses every session. In a room, one client leaves, another joins, and all edit.
    pub async fn work(&mut self) {
        self.client.ask::<IgnoredAny>(json!(["work"])).await;
    }

    /// Ends the sessions on `server`, as their users do sooner or later.
    pub async fn leave(&mut self, server: &str) {
        self.client.ask(json!(["leave", server])).await
    }

    /// In the order in which they were opened.
    pub async fn report(&mut self) -> Vec<Session> {
        self.client.ask(json!(["report"])).await
    }

    /// Waits until every session works, and is where Ringway would send its next request.
    pub async fn settle(&mut self, deployment: &Deployment, stage: &str) -> Vec<Session> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let sessions = self.report().await;
            let faults = self.faults(deployment, &sessions).await;
            if faults.is_empty() {
                return sessions;
            }
            let (count, all) = (faults.len(), sessions.len());
            assert!(Instant::now() < deadline, "{stage}: {count} of {all} fail: {faults:#?}");
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    }

    pub async fn wait_for_failures(&mut self, least: usize, failed: impl Fn(&Session) -> bool) {
        let deadline = Instant::now() + PATIENCE;
        while self.report().await.iter().filter(|session| failed(session)).count() < least {
            assert!(Instant::now() < deadline, "fewer than {least} sessions failed");
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    }

    async fn faults(&self, deployment: &Deployment, sessions: &[Session]) -> Vec<String> {
        let broken = sessions.iter().filter(|session| session.fault.is_some());
        let mut faults: Vec<_> = broken.map(|session| format!("{session:?}")).collect();
        for replica in deployment.replicas_that_know_all() {
            // A pin is kept by the client, so Ringway cannot say where it leads.
            if !faults.is_empty() || self.affinity == Affinity::Pin {
                break;
            }
            let mut admin = Connection::http1(replica.admin()).await;
            for session in sessions {
                let place = admin.get(&format!("/api/locate?key={}", session.key), &[]).await;
                let place = place.json();
                if place["upstream"] != session.server
                    || (place["held"] == true) != (self.affinity == Affinity::Hold)
                {
                    faults.push(format!("{session:?}, but {} says {place}", replica.admin()));
                }
            }
        }
        faults
    }
}
