//! y-websocket, MCP and Socket.IO keep their rooms and sessions while everything else changes.

mod balancer;
mod clients;
mod deployment;
mod scenario;

use testkit::eventually;

use self::clients::{Clients, Session};
use self::deployment::Deployment;
use self::scenario::Scenario;
use super::program::Program;
use super::recipe::Recipe;

#[derive(Clone, Copy, PartialEq)]
enum OnMove {
    Hold,
    Close,
}

struct App {
    server: Program,
    clients: &'static str,
    sessions: usize,
    recipe: Recipe,
    on_move: OnMove,
}

fn rooms(on_move: OnMove) -> App {
    let recipe = match on_move {
        OnMove::Hold => Recipe::shipped("rooms"),
        OnMove::Close => Recipe::shipped("rooms").swap("on_move = \"hold\"", "on_move = \"close\""),
    };
    let server = Program::npm_command("y-websocket-server");
    App { server, clients: "room_clients.cjs", sessions: 40, recipe, on_move }
}

fn mcp() -> App {
    App {
        server: Program::script("mcp_server.py"),
        clients: "mcp_clients.cjs",
        sessions: 30,
        recipe: Recipe::shipped("mcp"),
        on_move: OnMove::Hold,
    }
}

fn socket_io() -> App {
    App {
        server: Program::script("socket_io_server.cjs"),
        clients: "socket_io_clients.cjs",
        sessions: 80,
        recipe: Recipe::shipped("socket-io"),
        on_move: OnMove::Hold,
    }
}

#[tokio::test]
async fn held_rooms_stay_whole_on_one_ringway() {
    Scenario::on_one_ringway(rooms(OnMove::Hold)).await;
}

#[tokio::test]
async fn held_rooms_stay_whole_on_two_replicas() {
    Scenario::on_two_replicas(rooms(OnMove::Hold)).await;
}

#[tokio::test]
async fn closed_rooms_move_whole_on_one_ringway() {
    Scenario::on_one_ringway(rooms(OnMove::Close)).await;
}

#[tokio::test]
async fn closed_rooms_move_whole_on_two_replicas() {
    Scenario::on_two_replicas(rooms(OnMove::Close)).await;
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
    let mut clients = Clients::start(app.clients, false);
    clients.open(deployment.address(), app.sessions).await;
    (deployment, clients)
}

async fn wait_for_failures(clients: &mut Clients, least: usize, failed: impl Fn(&Session) -> bool) {
    let enough = async || clients.report().await.iter().filter(|s| failed(s)).count() >= least;
    eventually(&format!("{least} sessions to fail"), enough).await;
}

#[tokio::test]
async fn a_plain_ring_splits_rooms_when_it_grows() {
    let (mut deployment, mut clients) = on_a_plain_ring(rooms(OnMove::Hold)).await;
    clients.settle(&deployment, "the start").await;
    deployment.add("d").await;
    clients.work().await;
    let split = |room: &Session| room.fault.as_ref().is_some_and(|fault| fault.contains("split"));
    wait_for_failures(&mut clients, 5, split).await;
}

#[tokio::test]
async fn a_plain_ring_loses_sessions_whose_id_the_server_makes() {
    for app in [mcp(), socket_io()] {
        let least = app.sessions / 3;
        let (_deployment, mut clients) = on_a_plain_ring(app).await;
        wait_for_failures(&mut clients, least, |session| session.failures > 0).await;
    }
}
