//! One test for each thing that is relied on beyond hyper's promises.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::convert::Infallible;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::http1 as client;
use hyper::server::conn::http1 as server;
use hyper::service::Service;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::codec_io::{CodecIo, Outgoing, OutgoingBody};
use super::polling::{drive, take_piece};
use crate::net::{BufferedSocket, Socket, Transport};
use crate::protocol::{BodyLength, BodyPiece};

const GET: &str = "GET / HTTP/1.1\r\nHost: x\r\n\r\n";
const CHUNKED: &str = "POST / HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n";
const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n";

/// Stands in for both hyper's socket and its service. It never wakes a waker.
#[derive(Default, Clone)]
struct Mock(Rc<RefCell<MockState>>);

#[derive(Default)]
struct MockState {
    /// Each read gets one of these.
    input: VecDeque<String>,
    writes: Vec<String>,
    is_blocked: bool,
    requests: Vec<Request<Incoming>>,
    response: Option<Response<OutgoingBody>>,
}

impl Mock {
    fn give(&self, read: &str) {
        self.0.borrow_mut().input.push_back(read.into());
    }

    fn take_output(&self) -> String {
        std::mem::take(&mut self.0.borrow_mut().writes).concat()
    }

    fn take_body(&self) -> Incoming {
        self.0.borrow_mut().requests.pop().expect("a request").into_body()
    }

    fn respond(&self, length: BodyLength) -> CodecIo {
        let io = unconnected();
        let body = OutgoingBody { io: io.clone(), length };
        self.0.borrow_mut().response = Some(Response::new(body));
        io
    }
}

impl AsyncRead for Mock {
    fn poll_read(self: Pin<&mut Self>, _: &mut Context, buf: &mut ReadBuf) -> Poll<io::Result<()>> {
        let Some(read) = self.0.borrow_mut().input.pop_front() else { return Poll::Pending };
        buf.put_slice(read.as_bytes());
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Mock {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        _: &mut Context,
        bufs: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let state = &mut *self.0.borrow_mut();
        if state.is_blocked {
            return Poll::Pending;
        }
        state.writes.push(bufs.iter().map(|buf| str::from_utf8(buf).unwrap()).collect());
        Poll::Ready(Ok(bufs.iter().map(|buf| buf.len()).sum()))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

impl Service<Request<Incoming>> for Mock {
    type Response = Response<OutgoingBody>;
    type Error = Infallible;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, Infallible>>>>;

    fn call(&self, request: Request<Incoming>) -> Self::Future {
        self.0.borrow_mut().requests.push(request);
        let state = self.0.clone();
        let take = move || state.borrow_mut().response.take();
        Box::pin(poll_fn(move |_| take().map_or(Poll::Pending, |it| Poll::Ready(Ok(it)))))
    }
}

/// For a body alone: hyper reads and writes through the mock.
fn unconnected() -> CodecIo {
    CodecIo::new(BufferedSocket::new(Transport::Plain(Socket::Lost)))
}

/// Polls hyper, and returns whether it has ended.
fn run(hyper: &mut (impl Future + Unpin)) -> bool {
    drive(|cx| Pin::new(&mut *hyper).poll(cx)).is_ready()
}

/// Returns a server that has read `head`.
fn serving(head: &str) -> (Mock, server::Connection<TokioIo<Mock>, Mock>) {
    let (mock, mut builder) = (Mock::default(), server::Builder::new());
    builder.header_read_timeout(None).half_close(true).auto_date_header(false);
    let mut hyper = builder.serve_connection(TokioIo::new(mock.clone()), mock.clone());
    mock.give(head);
    assert!(!run(&mut hyper));
    (mock, hyper)
}

/// Polls hyper once for each piece, and fails if that brings none.
fn read_body(hyper: &mut (impl Future + Unpin), body: &mut Incoming) -> String {
    let (mut read, mut has_ended) = (Vec::new(), false);
    loop {
        let mut taken = take_piece(body);
        if taken.is_pending() && !has_ended {
            has_ended = run(hyper);
            taken = take_piece(body);
        }
        let Poll::Ready(Ok(piece)) = taken else { panic!("the body stopped after {read:?}") };
        read.extend(piece.data());
        if piece.is_end() {
            return String::from_utf8(read).unwrap();
        }
    }
}

struct Client {
    mock: Mock,
    sender: client::SendRequest<OutgoingBody>,
    hyper: client::Connection<TokioIo<Mock>, OutgoingBody>,
}

impl Client {
    fn new() -> Self {
        let mock = Mock::default();
        let handshake = client::handshake(TokioIo::new(mock.clone()));
        let (sender, hyper) = handshake.now_or_never().unwrap().unwrap();
        Self { mock, sender, hyper }
    }

    fn exchange(&mut self, request: Request<OutgoingBody>, response: &str) {
        let mut answer = Box::pin(self.sender.send_request(request));
        run(&mut self.hyper);
        self.mock.give(response);
        run(&mut self.hyper);
        assert!(run(&mut answer));
    }
}

fn get() -> Request<OutgoingBody> {
    Request::new(OutgoingBody { io: unconnected(), length: BodyLength::NoBody })
}

#[test]
fn hyper_waits_only_for_its_stream_and_its_owner_and_says_if_it_wants_another_poll() {
    // There is no runtime here, and these are more requests than hyper serves in one poll.
    let (mock, mut builder) = (Mock::default(), server::Builder::new());
    let service = hyper::service::service_fn(|_| {
        std::future::ready(Ok::<_, Infallible>(Response::new(get().into_body())))
    });
    builder.header_read_timeout(None).half_close(true);
    let mut hyper = builder.serve_connection(TokioIo::new(mock.clone()), service);
    (0..100).for_each(|_| mock.give(GET));
    assert!(!run(&mut hyper));
    assert_eq!(mock.take_output().matches("200 OK").count(), 100);

    let (mock, mut hyper) = serving(CHUNKED);
    mock.give(&("1\r\nx\r\n".repeat(500) + "0\r\n\r\n"));
    assert_eq!(read_body(&mut hyper, &mut mock.take_body()), "x".repeat(500));
}

#[test]
fn hyper_drops_a_body_once_it_is_written_or_skipped_and_each_poll_writes_all_it_can() {
    for (request, length, last, end) in [
        (GET, BodyLength::Known(4), BodyPiece::Data("cd".into()), "cd"),
        (GET, BodyLength::Unknown, BodyPiece::Last("cd".into()), "2\r\ncd\r\n0\r\n\r\n"),
        (GET, BodyLength::Unknown, BodyPiece::Trailers(Box::default()), "0\r\n\r\n"),
    ] {
        let (mock, mut hyper) = serving(request);
        let io = mock.respond(length);
        io.state().outgoing = Outgoing::HasPiece(BodyPiece::Data("ab".into()));
        mock.0.borrow_mut().is_blocked = true;
        run(&mut hyper);
        mock.0.borrow_mut().is_blocked = false;
        run(&mut hyper);
        assert!(mock.take_output().contains("ab"));
        assert!(matches!(io.state().outgoing, Outgoing::WantsPiece));
        io.state().outgoing = Outgoing::HasPiece(last);
        run(&mut hyper);
        assert!(matches!(io.state().outgoing, Outgoing::Ended));
        assert_eq!(mock.take_output(), end);
    }
    let (mock, mut hyper) = serving("HEAD / HTTP/1.1\r\nHost: x\r\n\r\n");
    let io = mock.respond(BodyLength::Known(4));
    run(&mut hyper);
    assert!(matches!(io.state().outgoing, Outgoing::Ended));
}

#[test]
fn hyper_reads_a_chunked_body_only_as_far_as_it_needs_to() {
    for end in ["0\r\n\r\n", "0\r\nX-Sum: 7\r\n\r\n"] {
        let (mock, mut hyper) = serving(CHUNKED);
        ["2\r\nab\r\n", end, GET].iter().for_each(|read| mock.give(read));
        assert_eq!(read_body(&mut hyper, &mut mock.take_body()), "ab");
        run(&mut hyper);
        assert_eq!(mock.0.borrow().input, [GET]);
    }
}

#[test]
fn hyper_is_not_ready_for_another_request_if_bytes_follow_a_response() {
    for (more, is_ready) in [("", true), ("x", false), (OK, false)] {
        let mut client = Client::new();
        client.exchange(get(), &format!("{OK}{more}"));
        assert_eq!(client.sender.is_ready(), is_ready, "{more:?}");
    }
}

#[test]
fn told_to_shut_down_after_an_early_response_hyper_reads_the_rest_of_the_body_and_no_more() {
    let (mock, mut hyper) = serving(CHUNKED);
    mock.respond(BodyLength::NoBody);
    run(&mut hyper);
    assert!(mock.take_output().contains("200 OK"));
    Pin::new(&mut hyper).graceful_shutdown();
    ["2\r\nab\r\n", "0\r\n\r\n", GET].iter().for_each(|read| mock.give(read));
    assert_eq!(read_body(&mut hyper, &mut mock.take_body()), "ab");
    assert_eq!(mock.0.borrow().input, [GET]);
    assert_eq!(mock.take_output(), "");
}

#[test]
fn hyper_sends_100_continue_when_a_body_is_first_asked_for() {
    let (mock, mut hyper) =
        serving("PUT / HTTP/1.1\r\nHost: x\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n");
    let mut body = mock.take_body();
    run(&mut hyper);
    assert_eq!(mock.take_output(), "");
    assert!(take_piece(&mut body).is_pending());
    run(&mut hyper);
    assert_eq!(mock.take_output(), "HTTP/1.1 100 Continue\r\n\r\n");
}
