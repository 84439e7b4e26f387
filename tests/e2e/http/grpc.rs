//! gRPC, with tonic on both ends.

use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt};
use testkit::rig::{in_front_of, wait_until_nothing_is_in_flight};
use testkit::*;
use tokio::sync::mpsc;
use tonic::client::Grpc;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Request, Response, Status, Streaming};
use tonic_prost::ProstCodec;

#[derive(Clone, PartialEq, prost::Message)]
struct Note {
    #[prost(string, tag = "1")]
    text: String,
}

fn note(text: &str) -> Note {
    Note { text: text.into() }
}

fn codec() -> ProstCodec<Note, Note> {
    ProstCodec::default()
}

type Notes = BoxStream<'static, Result<Note, Status>>;

/// On the wire every call style is a stream each way, so one service has them all.
struct Method(String);

impl tonic::codegen::Service<Request<Streaming<Note>>> for Method {
    type Response = Response<Notes>;
    type Error = Status;
    type Future = BoxFuture<'static, Result<Response<Notes>, Status>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Status>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Streaming<Note>>) -> Self::Future {
        let (path, (metadata, _, notes)) = (self.0.clone(), request.into_parts());
        let answer = async move {
            let notes: Notes = match path.as_str() {
                "/t/Echo" => notes.boxed(),
                "/t/Join" => {
                    let text: String = notes.map(|note| note.unwrap().text).collect().await;
                    stream::iter([Ok(note(&text))]).boxed()
                }
                "/t/Spell" => {
                    stream::iter([Ok(note("a")), Ok(note("b")), Err(Status::aborted("no more"))])
                        .boxed()
                }
                "/t/Deadline" => {
                    let timeout = metadata.get("grpc-timeout").unwrap().to_str().unwrap();
                    stream::iter([Ok(note(timeout))]).boxed()
                }
                "/t/Hang" => std::future::pending().await,
                _ => return Err(Status::not_found("no such note")),
            };
            Ok(Response::new(notes))
        };
        answer.boxed()
    }
}

async fn start(pool: &str) -> (Backend, Ringway, Grpc<Channel>) {
    let backend = Backend::http2("a", |request| async {
        let method = Method(request.uri().path().to_owned());
        tonic::server::Grpc::new(codec()).streaming(method, request).await
    });
    let ringway = in_front_of(&backend, "", &format!("protocol = \"http2\"\n{pool}")).await;
    let endpoint = Endpoint::from_shared(format!("http://{}", ringway.address())).unwrap();
    (backend, ringway, Grpc::new(endpoint.connect().await.unwrap()))
}

async fn unary(
    client: &mut Grpc<Channel>,
    path: &str,
    request: Request<Note>,
) -> Result<String, Status> {
    client.ready().await.unwrap();
    let response = soon("the call", client.unary(request, path.parse().unwrap(), codec())).await;
    Ok(response?.into_inner().text)
}

async fn chat(client: &mut Grpc<Channel>) -> (mpsc::UnboundedSender<Note>, Streaming<Note>) {
    let (sender, mut notes) = mpsc::unbounded_channel();
    let request = Request::new(stream::poll_fn(move |cx| notes.poll_recv(cx)));
    client.ready().await.unwrap();
    let call = client.streaming(request, "/t/Echo".parse().unwrap(), codec());
    (sender, soon("the call", call).await.unwrap().into_inner())
}

#[tokio::test]
async fn a_unary_call_returns_its_message_or_its_trailers_only_error() {
    let (_backend, _ringway, mut client) = start("").await;
    for text in ["hi".to_owned(), "x".repeat(2 << 20)] {
        assert!(unary(&mut client, "/t/Echo", Request::new(note(&text))).await.unwrap() == text);
    }
    let status = unary(&mut client, "/t/Other", Request::new(note(""))).await.unwrap_err();
    assert_eq!((status.code(), status.message()), (Code::NotFound, "no such note"));
}

#[tokio::test]
async fn a_client_stream_arrives_whole() {
    let (_backend, _ringway, mut client) = start("").await;
    client.ready().await.unwrap();
    let request = Request::new(stream::iter(["a", "b", "c"].map(note)));
    let call = client.client_streaming(request, "/t/Join".parse().unwrap(), codec());
    assert_eq!(soon("the call", call).await.unwrap().into_inner(), note("abc"));
}

#[tokio::test]
async fn a_server_stream_ends_with_the_status_in_its_trailers() {
    let (_backend, _ringway, mut client) = start("").await;
    client.ready().await.unwrap();
    let call =
        client.server_streaming(Request::new(note("")), "/t/Spell".parse().unwrap(), codec());
    let mut notes = soon("the call", call).await.unwrap().into_inner();
    for text in ["a", "b"] {
        assert_eq!(notes.message().await.unwrap(), Some(note(text)));
    }
    assert_eq!(notes.message().await.unwrap_err().code(), Code::Aborted);
}

#[tokio::test]
async fn a_two_way_stream_takes_turns_and_ends_or_is_cancelled() {
    let (_backend, ringway, mut client) = start("").await;
    for cancels in [false, true] {
        let (sender, mut notes) = chat(&mut client).await;
        for text in ["a", "b"] {
            sender.send(note(text)).unwrap();
            assert_eq!(soon("the echo", notes.message()).await.unwrap(), Some(note(text)));
        }
        drop(sender);
        if !cancels {
            assert_eq!(soon("the end", notes.message()).await.unwrap(), None);
        }
    }
    wait_until_nothing_is_in_flight(&ringway).await;
}

#[tokio::test]
async fn a_deadline_reaches_the_upstream_and_ends_the_call() {
    let (_backend, ringway, mut client) = start("").await;
    let within = |timeout| {
        let mut request = Request::new(note(""));
        request.set_timeout(timeout);
        request
    };
    assert_eq!(unary(&mut client, "/t/Deadline", within(PATIENCE)).await.unwrap(), "30000000u");
    let late = unary(&mut client, "/t/Hang", within(Duration::from_millis(100))).await;
    assert_eq!(late.unwrap_err().code(), Code::Cancelled);
    wait_until_nothing_is_in_flight(&ringway).await;
}

#[tokio::test]
async fn ringways_own_answers_are_fitting_statuses() {
    let pool = "key = \"path:2\"\nmissing_key = \"reject\"\nresponse_timeout = \"200ms\"\n\
                max_body_size = \"1KiB\"";
    let (mut backend, _ringway, mut client) = start(pool).await;
    for (path, size, code) in [
        ("/t", 0, Code::InvalidArgument),
        ("/t/Hang", 0, Code::DeadlineExceeded),
        ("/t/Hang", 2000, Code::ResourceExhausted),
        ("/t/Echo", 0, Code::Unavailable),
    ] {
        if code == Code::Unavailable {
            backend.stop().await;
        }
        let request = Request::new(note(&"x".repeat(size)));
        let status = unary(&mut client, path, request).await.unwrap_err();
        assert_eq!(status.code(), code);
        assert!(status.metadata().contains_key("proxy-status"));
    }
}
