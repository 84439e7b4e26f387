//! Clients, which carry out their part of a list of exchanges.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use futures_util::StreamExt;
use h2::client::SendRequest;
use http::{Method, Request, Version};
use testkit::PATIENCE;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpSocket;
use tokio::sync::watch;

use crate::http1::{Encoded, Reader, Rest};
use crate::http2;
use crate::message::{Cut, How, Place, pause, stall};
use crate::plan::{Exchange, chance};
use crate::round::Round;
use crate::wire::{Control, Stream, Wire};

/// Runs the exchanges of one client, on as many connections as that takes.
pub async fn run(round: &Round, address: SocketAddr, mut exchanges: &[Exchange]) {
    let mut rng = Rng::with_seed(exchanges[0].answer(0).response.seed);
    while let Some(Exchange { client, .. }) = exchanges.first() {
        let socket = TcpSocket::new_v4().unwrap();
        if chance(&mut rng, 20) {
            // A pause in reading then backs up into Ringway sooner.
            socket.set_recv_buffer_size(16 << 10).unwrap();
        }
        let socket = socket.connect(address).await.expect("Ringway to accept connections");
        socket.set_nodelay(true).unwrap();
        let wire = Wire::new(Box::new(socket), client.is_unreliable, &mut rng);
        let control = wire.control.clone();
        let talk = async {
            let is_http2 = client.version == Version::HTTP_2;
            let stream: Box<dyn Stream> = match client.is_tls {
                true => Box::new(round.connect_tls(wire, is_http2).await?),
                false => Box::new(wire),
            };
            match is_http2 {
                true => talk_http2(stream, exchanges, &mut rng).await.map_err(io::Error::other),
                false => talk_http1(stream, exchanges, &control).await,
            }
        };
        let result = tokio::select! {
            result = talk => Some(result),
            () = standstill(exchanges) => None,
        };
        let begun = exchanges.iter().take_while(|it| it.record.borrow().has_begun).count();
        let (done, rest) = exchanges.split_at(begun.max(1));
        for (index, exchange) in done.iter().enumerate() {
            let mut record = exchange.record.borrow_mut();
            record.has_begun = true;
            record.follows =
                (index > 0 && client.version != Version::HTTP_2).then(|| exchange.tag - 1);
            record.lost_connection |= control.has_broken.get();
        }
        if let Some(Err(error)) = &result {
            done[done.len() - 1].note_error(error);
        }
        if result.is_none() {
            let is_open = |it: &&Exchange| {
                let record = it.record.borrow();
                record
                    .reply
                    .as_ref()
                    .map_or(record.error.is_none(), |it| it.body.end.get().is_none())
            };
            let mut open = done.iter().filter(is_open).filter(|it| it.leaves.is_none());
            open.next().or(done.last()).unwrap().record.borrow_mut().has_hung = true;
        }
        exchanges = rest;
    }
}

/// Returns once no body has got any further for a long time. On a busy machine, a large body in a
/// small window can take longer than that in all.
async fn standstill(exchanges: &[Exchange]) {
    let mut before = 0;
    loop {
        pause(PATIENCE).await;
        let received = |it: &Exchange| -> usize {
            it.record.borrow().bodies().map(|body| 1 + body.received.get()).sum()
        };
        let now = exchanges.iter().map(received).sum();
        if std::mem::replace(&mut before, now) == now {
            return;
        }
    }
}

/// How far the reading half of an HTTP/1 client has got with a batch of requests.
#[derive(Default)]
struct Progress {
    responses: usize,
    /// How many requests have had `100 Continue` or a final head.
    go_aheads: usize,
    has_ended: bool,
}

async fn talk_http1(
    stream: impl Stream,
    mut rest: &[Exchange],
    control: &Control,
) -> io::Result<()> {
    let (reader, mut writer) = tokio::io::split(stream);
    let (mut reader, all) = (Reader::new(reader), rest);
    while let Some(first) = rest.first() {
        let most = rest.len().min(first.client.at_once);
        let last = rest[..most].iter().position(Exchange::is_last_on_connection);
        let batch = rest.split_off(..last.map_or(most, |last| last + 1)).unwrap();
        batch.iter().for_each(|exchange| exchange.record.borrow_mut().has_begun = true);
        let progress = watch::Sender::new(Progress::default());
        let send = send_batch(&mut writer, batch, &progress);
        match tokio::try_join!(send, read_batch(&mut reader, batch, &progress)) {
            Err(how) => {
                control.resets_on_drop.set(how == How::Reset);
                // An upload can outlast its response, so the drop may still reach the one before.
                if let [.., before, _] = &all[..all.len() - rest.len()] {
                    let mut record = before.record.borrow_mut();
                    let is_answered =
                        record.reply.as_ref().is_some_and(|it| it.body.ended_cleanly());
                    record.lost_connection |= is_answered && before.method != Method::GET;
                }
                return Ok(());
            }
            Ok(((), stays_open)) if !stays_open || last.is_some() => break,
            Ok(_) => {}
        }
    }
    // A plain close could turn into a reset, which would lose the end of an upload.
    let _ = writer.shutdown().await;
    reader.expect_end().await
}

/// An error says how the client drops its connection.
async fn send_batch(
    writer: &mut (impl AsyncWrite + Unpin),
    batch: &[Exchange],
    progress: &watch::Sender<Progress>,
) -> Result<(), How> {
    let mut progress = progress.subscribe();
    for (index, exchange) in batch.iter().enumerate() {
        // Its fault must not cost the responses before it.
        if exchange.has_client_fault() {
            let _ = progress.wait_for(|it| it.responses >= index || it.has_ended).await;
        }
        if progress.borrow().has_ended {
            break;
        }
        let go_ahead = async {
            let _ = progress.wait_for(|it| it.go_aheads > index || it.has_ended).await;
            let record = exchange.record.borrow();
            !exchange.is_tunnel || record.reply.as_ref().is_some_and(|reply| reply.status == 101)
        };
        let go_ahead = (exchange.expects_continue || exchange.is_tunnel).then_some(go_ahead);
        match encode_request(exchange).send(writer, go_ahead).await {
            Ok(Some(how @ (How::Close | How::Reset))) => return Err(how),
            Ok(None) if !exchange.half_closes && !exchange.is_tunnel => {}
            Ok(_) => drop(writer.shutdown().await),
            Err(_) => break,
        }
    }
    Ok(())
}

fn encode_request(exchange: &Exchange) -> Encoded {
    let Exchange { method, client, .. } = exchange;
    let connection = match client.version {
        _ if exchange.is_tunnel => "connection: upgrade\r\nupgrade: noise\r\n",
        _ if exchange.asks_to_close => "connection: close\r\n",
        Version::HTTP_10 => "connection: keep-alive\r\n",
        _ => "",
    };
    let target = exchange.target();
    let start =
        format!("{method} {target} {:?}\r\nhost: localhost\r\n{connection}", client.version);
    Encoded::new(start, &exchange.request_headers(), &exchange.request, exchange.tag)
}

/// Returns whether the connection stays open. An error says how the client drops it.
async fn read_batch(
    reader: &mut Reader<impl AsyncRead + Unpin>,
    batch: &[Exchange],
    progress: &watch::Sender<Progress>,
) -> Result<bool, How> {
    let mut stays_open = true;
    for (index, exchange) in batch.iter().enumerate() {
        if !stays_open {
            exchange.record.borrow_mut().was_behind_close = true;
            continue;
        }
        let go_ahead = || progress.send_modify(|it| it.go_aheads = index + 1);
        stays_open = read_response(reader, exchange, go_ahead).await?;
        progress.send_modify(|it| {
            it.responses += 1;
            it.has_ended = !stays_open;
        });
    }
    Ok(stays_open)
}

async fn read_response(
    reader: &mut Reader<impl AsyncRead + Unpin>,
    exchange: &Exchange,
    go_ahead: impl Fn(),
) -> Result<bool, How> {
    before_reading(exchange).await?;
    let (status, head) = loop {
        let head = match reader.head().await {
            Ok(head) => head,
            Err(error) => {
                exchange.note_error(error);
                return Ok(false);
            }
        };
        match head.line[1].parse().unwrap_or(0) {
            100 => go_ahead(),
            status @ 102..200 => exchange.note_interim(status, &head.headers),
            status => break (status, head),
        }
    };
    let body = exchange.note_reply(status, &head.headers);
    go_ahead();
    reader.rest = match status == 204 || exchange.method == Method::HEAD {
        true => Rest::Bytes(0),
        false => head.stated_framing().unwrap_or(Rest::UntilClose),
    };
    reader.read(&body, wanted_bytes(exchange)).await;
    if let Some(cut) = exchange.leaves {
        return Err(cut.how);
    }
    let is_kept = match head.line[0].as_str() {
        "HTTP/1.0" => head.has("connection", "keep-alive"),
        _ => !head.has("connection", "close"),
    };
    Ok(is_kept && body.ended_cleanly() && reader.rest != Rest::UntilClose)
}

/// An error says how the client leaves without waiting for a response.
async fn before_reading(exchange: &Exchange) -> Result<(), How> {
    stall(exchange.reads_after).await;
    if let Some(Cut { at: Place::Start, how }) = exchange.leaves {
        pause(Duration::from_millis(exchange.request.seed % 4)).await;
        return Err(how);
    }
    Ok(())
}

/// How much of the response's body the client reads.
fn wanted_bytes(exchange: &Exchange) -> usize {
    let length = exchange.answer(0).response.length;
    exchange.leaves.map_or(usize::MAX, |cut| cut.at.offset(1, length + 1))
}

async fn talk_http2(
    mut stream: impl Stream,
    exchanges: &[Exchange],
    rng: &mut Rng,
) -> Result<(), h2::Error> {
    let (sender, connection) = h2::client::Builder::new()
        .initial_connection_window_size(http2::CONNECTION_WINDOW)
        .initial_window_size(http2::stream_window(rng))
        .handshake(&mut stream)
        .await?;
    let at_once = exchanges[0].client.at_once;
    let requests = futures_util::stream::iter(exchanges).for_each_concurrent(at_once, move |it| {
        let sender = sender.clone();
        async move {
            if let Err(error) = run_stream(sender, it).await {
                it.note_error(error);
            }
        }
    });
    // Boxed, the connection is dropped as it ends, which ends its streams.
    let connection = async move { Box::pin(connection).await };
    let _ = tokio::join!(requests, connection);
    // A plain close could turn into a reset, which would lose the end of an upload.
    let _ = stream.shutdown().await;
    let _ = tokio::io::copy(&mut stream, &mut tokio::io::sink()).await;
    Ok(())
}

async fn run_stream(sender: SendRequest<Bytes>, exchange: &Exchange) -> Result<(), h2::Error> {
    exchange.record.borrow_mut().has_begun = true;
    let scheme = if exchange.client.is_tls { "https" } else { "http" };
    let uri = format!("{scheme}://localhost{}", exchange.target());
    let mut request = Request::builder().method(&exchange.method).uri(uri).body(()).unwrap();
    *request.headers_mut() = exchange.request_headers();
    let message = &exchange.request;
    let (mut response, mut upload) =
        sender.ready().await?.send_request(request, http2::is_only_head(message))?;
    let may_send = watch::Sender::new(!exchange.expects_continue);
    let send = async {
        let _ = may_send.subscribe().wait_for(|may| *may).await;
        http2::send(&mut upload, message, &http2::steps(message), exchange.tag).await;
        Ok(())
    };
    let read = async {
        before_reading(exchange).await?;
        while let Some(Ok(interim)) = poll_fn(|cx| response.poll_informational(cx)).await {
            exchange.note_interim(interim.status().as_u16(), interim.headers());
            may_send.send_modify(|may| *may |= interim.status() == 100);
        }
        may_send.send_replace(true);
        match (&mut response).await {
            Ok(response) => {
                let body = exchange.note_reply(response.status().as_u16(), response.headers());
                http2::read(&mut response.into_body(), &body, wanted_bytes(exchange)).await;
            }
            Err(error) => exchange.note_error(error),
        }
        exchange.leaves.map_or(Ok(()), |cut| Err(cut.how))
    };
    if let Err(how) = tokio::try_join!(send, read) {
        upload.send_reset(http2::reason(how));
    }
    Ok(())
}
