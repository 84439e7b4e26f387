//! Upstreams, which look each request up by its tag and answer as its plan says.

use std::future::Ready;
use std::path::Path;
use std::rc::Rc;

use bytes::Bytes;
use fastrand::Rng;
use h2::server::SendResponse;
use h2::{Reason, RecvStream};
use http::{HeaderMap, Request, Response};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, UnixListener};
use tokio::task::spawn_local;

use crate::http1::{self, Encoded, Reader, Rest};
use crate::http2;
use crate::message::{Framing, How, Step, pause, stall};
use crate::plan::{Exchange, Kind, Pool, Transport, chance};
use crate::round::Round;
use crate::wire::{Control, Socket, Stream, Wire};

/// A proxy that keeps the connection would give this to its next user.
const STRAY_RESPONSE: &[u8] = b"HTTP/1.1 200 OK\r\nx-tag: stray\r\ncontent-length: 0\r\n\r\n";

enum Listener {
    Tcp(TcpListener),
    Unix(UnixListener),
}

impl Listener {
    async fn accept(&self) -> Box<dyn Socket> {
        match self {
            Self::Unix(listener) => Box::new(listener.accept().await.unwrap().0),
            Self::Tcp(listener) => {
                let (socket, _) = listener.accept().await.unwrap();
                let _ = socket.set_nodelay(true);
                Box::new(socket)
            }
        }
    }
}

/// Starts the upstream `number` of `pool`, and returns its address.
pub async fn start(round: Rc<Round>, pool: Pool, number: usize, directory: &Path) -> String {
    let (address, listener) = if pool.transport == Transport::Unix {
        let name = format!("{}-{number}.sock", pool.index);
        (format!("unix:{name}"), Listener::Unix(UnixListener::bind(directory.join(name)).unwrap()))
    } else {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        (listener.local_addr().unwrap().to_string(), Listener::Tcp(listener))
    };
    let mut rng = round.fork_rng();
    spawn_local(async move {
        loop {
            let socket = listener.accept().await;
            let is_unreliable = pool.kind == Kind::Unreliable && chance(&mut rng, 70);
            let mut wire = Wire::new(socket, is_unreliable, &mut rng);
            if pool.kind == Kind::HalfDead && number == 0 {
                wire.end(How::draw(&mut rng));
            } else {
                spawn_local(serve(round.clone(), pool, wire, rng.fork()));
            }
        }
    });
    address
}

async fn serve(round: Rc<Round>, pool: Pool, wire: Wire, rng: Rng) -> Option<()> {
    let control = wire.control.clone();
    let stream: Box<dyn Stream> = match pool.transport {
        Transport::Tls => Box::new(round.acceptor.accept(wire).await.ok()?),
        _ => Box::new(wire),
    };
    // Tunnels use HTTP/1.1 in an HTTP/2 pool too.
    let mut stream = BufReader::new(stream);
    match stream.fill_buf().await.ok()?.starts_with(b"PRI") {
        true => serve_http2(round, pool, stream, rng).await,
        false => serve_http1(&round, pool, stream, &control).await,
    }
}

async fn serve_http1(
    round: &Round,
    pool: Pool,
    stream: impl Stream,
    control: &Control,
) -> Option<()> {
    let (reader, mut writer) = tokio::io::split(stream);
    let mut reader = Reader::new(reader);
    loop {
        let head = reader.head().await.inspect_err(|error| round.note_if_malformed(error)).ok()?;
        let exchange = round.find(pool, &head.line[1])?;
        let (attempt, body) = exchange.note_arrival(&head.line[0], &head.headers);
        let answer = exchange.answer(attempt);
        reader.rest = match exchange.is_tunnel {
            true => Rest::UntilClose,
            false => head.stated_framing().unwrap_or(Rest::Bytes(0)),
        };
        if answer.sends_hints {
            let hints = format!("HTTP/1.1 103 Early Hints\r\nx-tag: {}\r\n\r\n", exchange.tag);
            http1::write(&mut writer, hints.as_bytes()).await.ok()?;
        }
        if head.has("expect", "100-continue") && answer.sends_continue {
            http1::write(&mut writer, b"HTTP/1.1 100 Continue\r\n\r\n").await.ok()?;
        }
        if answer.early_at.is_none() {
            stall(answer.reads_after).await;
        }
        reader.read(&body, answer.early_at.unwrap_or(usize::MAX)).await;
        if body.is_cut() {
            return None;
        }
        let read_rest = async {
            if body.end.get().is_none() {
                stall(answer.reads_after).await;
                reader.read(&body, usize::MAX).await;
            }
            Ok(())
        };
        // An error drops the connection at once, and `false` when the request has been read.
        let respond = async {
            let encoded = encode_response(exchange, attempt);
            match encoded.send(&mut writer, None::<Ready<bool>>).await {
                Ok(Some(how @ (How::Close | How::Reset))) => {
                    control.resets_on_drop.set(how == How::Reset);
                    Err(())
                }
                Ok(None) if !answer.announces_close => Ok(true),
                Ok(_) => {
                    let _ = writer.shutdown().await;
                    if answer.abandons_upload { Err(()) } else { Ok(false) }
                }
                Err(_) => Ok(false),
            }
        };
        let ((), stays_open) = tokio::try_join!(read_rest, respond).ok()?;
        // Servers also close a connection between requests, without notice.
        let has_expired = pool.kind == Kind::Unreliable && exchange.tag.is_multiple_of(8);
        if !stays_open || body.is_cut() || has_expired {
            return None;
        }
    }
}

fn encode_response(exchange: &Exchange, attempt: usize) -> Encoded {
    let answer = exchange.answer(attempt);
    let connection = match answer.announces_close {
        _ if exchange.is_tunnel => "connection: upgrade\r\nupgrade: noise\r\n",
        true => "connection: close\r\n",
        false => "",
    };
    let start = format!("HTTP/1.1 {} Status\r\n{connection}", answer.status);
    let headers = exchange.response_headers(attempt);
    let mut encoded = Encoded::new(start, &headers, &answer.response, exchange.tag);
    // In a later write, no proxy could tell them from the answer to its next request.
    if let (true, Some(Step::Send(last))) = (answer.has_stray_bytes, encoded.steps.last_mut()) {
        let most = Rng::with_seed(answer.response.seed).usize(1..2 * STRAY_RESPONSE.len());
        encoded.bytes.extend(STRAY_RESPONSE.iter().take(most));
        last.end = encoded.bytes.len();
    }
    encoded
}

async fn serve_http2(
    round: Rc<Round>,
    pool: Pool,
    stream: impl Stream,
    mut rng: Rng,
) -> Option<()> {
    let handshake = h2::server::Builder::new()
        .initial_connection_window_size(http2::CONNECTION_WINDOW)
        .initial_window_size(http2::stream_window(&mut rng))
        .max_concurrent_streams([4, 100][rng.usize(..2)])
        // Its own defences against floods would end the connection under bystanders.
        .max_pending_accept_reset_streams(usize::MAX)
        .max_local_error_reset_streams(None)
        .handshake(stream);
    let mut connection = handshake.await.ok()?;
    loop {
        let (request, respond) = connection.accept().await?.ok()?;
        let round = round.clone();
        spawn_local(async move {
            answer_stream(round.find(pool, request.uri().path())?, request, respond).await
        });
        if pool.kind == Kind::Unreliable && chance(&mut rng, 5) {
            connection.graceful_shutdown();
        }
    }
}

async fn answer_stream(
    exchange: &Exchange,
    request: Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
) -> Option<()> {
    let (head, mut stream) = request.into_parts();
    let (attempt, body) = exchange.note_arrival(head.method.as_str(), &head.headers);
    let answer = exchange.answer(attempt);
    let message = &answer.response;
    let steps = http2::steps(message);
    let (before_head, steps) =
        steps.split_at(steps.iter().take_while(|step| !matches!(step, Step::Send(_))).count());
    if matches!(before_head.last(), Some(Step::Cut(_))) && message.framing == Framing::Chunked {
        exchange.record.borrow_mut().refusals += 1;
        respond.send_reset(Reason::REFUSED_STREAM);
        return None;
    }
    if answer.sends_hints {
        respond.send_informational(response(103, exchange.tagged())).ok()?;
    }
    if head.headers.contains_key("expect") && answer.sends_continue {
        respond.send_informational(response(100, HeaderMap::new())).ok()?;
    }
    stall(answer.reads_after).await;
    http2::read(&mut stream, &body, answer.early_at.unwrap_or(usize::MAX)).await;
    if body.is_cut() {
        return None;
    }
    let read_rest = async {
        // h2 resets a stream with NO_ERROR when it is dropped after its response.
        if !answer.abandons_upload {
            http2::read(&mut stream, &body, usize::MAX).await;
        }
    };
    let send = async {
        for step in before_head {
            match step {
                Step::Pause(time) => pause(*time).await,
                Step::Cut(how) => respond.send_reset(http2::reason(*how)),
                Step::Send(_) => unreachable!("the first to send has the head"),
            }
        }
        steps.first()?;
        let head = response(answer.status, exchange.response_headers(attempt));
        let mut stream = respond.send_response(head, http2::is_only_head(message)).ok()?;
        http2::send(&mut stream, message, steps, exchange.tag).await
    };
    tokio::join!(read_rest, send).1
}

fn response(status: u16, headers: HeaderMap) -> Response<()> {
    let mut response = Response::builder().status(status).body(()).unwrap();
    *response.headers_mut() = headers;
    response
}
