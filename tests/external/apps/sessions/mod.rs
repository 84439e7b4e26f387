//! Applications keep their rooms and sessions while everything else changes.

mod balancer;
mod clients;
mod deployment;
mod recipes;
mod rolling_deploy;
mod scenario;

use self::clients::{Affinity, Clients, Session};
use self::deployment::Deployment;
use self::scenario::Scenario;
use super::program::Program;
use super::recipe::Recipe;

struct App {
    server: Program,
    clients: &'static str,
    sessions: usize,
    recipe: Recipe,
    affinity: Affinity,
}

impl App {
    /// `recipe` is a file in `conf/examples`, and `clients` a command line in `programs/`.
    fn new(recipe: &str, server: Program, clients: &'static str) -> Self {
        let recipe = Recipe::shipped(recipe);
        Self { server, clients, sessions: 30, recipe, affinity: Affinity::Hold }
    }
}

fn rooms(affinity: Affinity) -> App {
    let server = Program::npm_command("y-websocket-server");
    let mut app =
        App { sessions: 40, affinity, ..App::new("rooms", server, "room_clients.cjs y-websocket") };
    if affinity == Affinity::Close {
        app.recipe = app.recipe.swap("on_move = \"hold\"", "on_move = \"close\"");
    }
    app
}

fn mcp() -> App {
    App::new(
        "mcp",
        Program::script("mcp_server.py streamable-http"),
        "mcp_clients.cjs streamable-http",
    )
}

fn socket_io() -> App {
    let server = Program::script("socket_io_server.cjs");
    App { sessions: 80, ..App::new("socket-io", server, "socket_io_clients.cjs") }
}

#[tokio::test]
async fn held_rooms_stay_whole_on_one_ringway() {
    Scenario::on_one_ringway(rooms(Affinity::Hold)).await;
}

#[tokio::test]
async fn held_rooms_stay_whole_on_two_replicas() {
    Scenario::on_two_replicas(rooms(Affinity::Hold)).await;
}

#[tokio::test]
async fn closed_rooms_move_whole_on_one_ringway() {
    Scenario::on_one_ringway(rooms(Affinity::Close)).await;
}

#[tokio::test]
async fn closed_rooms_move_whole_on_two_replicas() {
    Scenario::on_two_replicas(rooms(Affinity::Close)).await;
}

#[tokio::test]
async fn mcp_sessions_last_on_one_ringway() {
    Scenario::on_one_ringway(mcp()).await;
}

#[tokio::test]
async fn mcp_sessions_last_on_two_replicas() {
    Scenario::on_two_replicas(mcp()).await;
}

#[tokio::test]
async fn socket_io_sessions_last_on_one_ringway() {
    Scenario::on_one_ringway(socket_io()).await;
}

#[tokio::test]
async fn socket_io_sessions_last_on_two_replicas() {
    Scenario::on_two_replicas(socket_io()).await;
}

/// The tests that use this show that the recipes need more than their key, and that these clients
/// notice a lost session.
async fn on_a_plain_ring(app: App) -> (Deployment, Clients) {
    let deployment = Deployment::start(&app.server, app.recipe.key_alone(), 1).await;
    let mut clients = Clients::start(app.clients, Affinity::Close);
    clients.open(deployment.address(), app.sessions).await;
    (deployment, clients)
}

#[tokio::test]
async fn a_plain_ring_splits_rooms_when_it_grows() {
    let (mut deployment, mut clients) = on_a_plain_ring(rooms(Affinity::Hold)).await;
    clients.settle(&deployment, "the start").await;
    deployment.add("d").await;
    clients.work().await;
    let split = |room: &Session| room.fault.as_ref().is_some_and(|fault| fault.contains("split"));
    clients.wait_for_failures(5, split).await;
}

#[tokio::test]
async fn a_plain_ring_loses_sessions_whose_id_the_server_makes() {
    for app in [mcp(), socket_io()] {
        let least = app.sessions / 3;
        let (_deployment, mut clients) = on_a_plain_ring(app).await;
        clients.wait_for_failures(least, |session| session.failures > 0).await;
    }
}
