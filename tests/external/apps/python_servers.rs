//! gunicorn and uvicorn at their defaults. Neither says when it will close an idle connection.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use http::Request;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use testkit::{Connection, Ringway};

use super::program::{Program, Server};
use super::recipe::Recipe;

const GUNICORN_SYNC: &str = "gunicorn --bind {address} echo:wsgi";
const GUNICORN_GTHREAD: &str = "gunicorn --bind {address} --worker-class gthread echo:wsgi";
const UVICORN: &str = "uvicorn --host {host} --port {port} echo:asgi";

/// Clients that run at once. Each has a pool, and so an upstream connection, of its own.
const CLIENTS: u32 = 100;
/// The sum of one client's pauses.
const DURATION: Duration = Duration::from_secs(20);

/// Returns how many POSTs failed.
async fn post_with_pauses(address: SocketAddr, number: u32, pause: Duration, name: &str) -> u32 {
    let (mut client, mut lost) = (Connection::http1(address).await, 0);
    let host = format!("client-{number}.test");
    for round in 0..=DURATION.div_duration_f32(pause).round() as u32 {
        if round > 0 {
            tokio::time::sleep(pause).await;
        }
        let body = format!("{number}/{round}");
        let reply = client.send("POST", "/", &[("host", &host)], body.clone()).await;
        match reply.status {
            200 => assert_eq!(reply.text(), format!("{name} {body}")),
            _ => lost += 1,
        }
    }
    lost
}

/// The clients' pauses go in even steps from 10 ms below `keep_alive` to 10 ms above it.
async fn lost_posts(name: &'static str, command: &str, keep_alive: Duration) -> u32 {
    let server = Server::start(name, &Program::python_module(command)).await;
    let mut config = "[[listener]]\naddress = \"127.0.0.1:0\"\n".to_owned();
    for number in 0..CLIENTS {
        config += &format!(
            "[[route]]\nhost = \"client-{number}.test\"\npool = \"client-{number}\"\n\
             [pool.client-{number}]\nupstreams = [{}]\n",
            server.entry("")
        );
    }
    let ringway = Ringway::start(&config).await;
    let spread = Duration::from_millis(20);
    let clients = (0..CLIENTS).map(|number| {
        let pause = keep_alive - spread / 2 + spread * number / CLIENTS;
        post_with_pauses(ringway.address(), number, pause, name)
    });
    join_all(clients).await.iter().sum()
}

#[tokio::test]
async fn no_post_is_lost_around_a_keep_alive_limit() {
    let (sync, gthread, uvicorn) = tokio::join!(
        // This worker closes every connection after one response, whatever the limit.
        lost_posts("sync", GUNICORN_SYNC, Duration::from_secs(2)),
        lost_posts("gthread", GUNICORN_GTHREAD, Duration::from_secs(2)),
        lost_posts("uvicorn", UVICORN, Duration::from_secs(5)),
    );
    assert_eq!((sync, gthread, uvicorn), (0, 0, 0), "POSTs lost on sync, gthread and uvicorn");
}

#[tokio::test]
async fn the_recipe_gets_a_chunked_upload_whole_to_each_kind_of_server() {
    for command in [GUNICORN_SYNC, GUNICORN_GTHREAD, UVICORN] {
        let server = Server::start("a", &Program::python_module(command)).await;
        let config = Recipe::shipped("python-servers").config([server.entry("")]);
        let ringway = Ringway::start(&config).await;
        let chunks = ["one ", "two"].map(|text| Ok(Frame::data(Bytes::from(text))));
        let body = StreamBody::new(futures_util::stream::iter(chunks)).boxed_unsync();
        let mut client = ringway.connect().await;
        let response = client.open(Request::post("/").body(body).unwrap()).await.unwrap();
        assert_eq!(response.collect().await.unwrap().to_bytes(), "a one two", "{command}");
    }
}
