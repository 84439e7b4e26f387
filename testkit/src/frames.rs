//! HTTP/2 peers whose windows, frames and resets a test chooses.

use bytes::Bytes;
use h2::RecvStream;
use h2::client::SendRequest;
use h2::server::SendResponse;
use http::Request;

use crate::wire::Duplex;
use crate::*;

pub const HTTP2: &str = "protocol = \"http2\"";
/// Lifts h2's budget for small frames in these peers, so that only Ringway's is under test.
const ANY_FRAMES: usize = 1 << 30;

/// Each stream gets `window` bytes, and the connection's window is never the limit.
pub async fn h2_client(io: impl Duplex, window: u32) -> SendRequest<Bytes> {
    let mut builder = h2::client::Builder::new();
    builder.initial_window_size(window).initial_connection_window_size(1 << 30);
    let (sender, connection) = builder.data_frame_budget(ANY_FRAMES).handshake(io).await.unwrap();
    tokio::spawn(connection);
    sender
}

pub async fn serve_h2<F: Future<Output = ()> + Send + 'static>(
    io: impl Duplex,
    builder: &mut h2::server::Builder,
    handler: impl Fn(Request<RecvStream>, SendResponse<Bytes>) -> F,
) {
    let Ok(mut connection) = builder.data_frame_budget(ANY_FRAMES).handshake(io).await else {
        return;
    };
    while let Some(Ok((request, responder))) = connection.accept().await {
        tokio::spawn(handler(request, responder));
    }
}

pub fn h2_backend<F: Future<Output = ()> + Send + 'static>(
    handler: impl Fn(Request<RecvStream>, SendResponse<Bytes>) -> F + Clone + Send + Sync + 'static,
) -> Backend {
    Backend::raw("a", move |socket| {
        let handler = handler.clone();
        async move { serve_h2(socket, &mut h2::server::Builder::new(), handler).await }
    })
}

pub fn head(method: &str, path: &str, headers: &[(&str, &str)]) -> Request<()> {
    let request = Request::builder().method(method).uri(format!("http://example.test{path}"));
    let request =
        headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
    request.body(()).unwrap()
}

pub async fn read_stream(body: &mut RecvStream) -> Result<Vec<u8>, h2::Error> {
    let mut read = Vec::new();
    while let Some(data) = soon("a stream's data", body.data()).await.transpose()? {
        body.flow_control().release_capacity(data.len())?;
        read.extend_from_slice(&data);
    }
    Ok(read)
}
