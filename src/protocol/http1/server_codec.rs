//! hyper's server side, for one client connection.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use http::{Request, Response, request};
use hyper::body::Incoming;
use hyper::server::conn::http1::{Builder, Connection};
use hyper::service::Service;
use hyper_util::rt::TokioIo;

use super::codec_io::{CodecIo, MAX_BUFFER, OutgoingBody};
use super::polling;
use crate::net::BufferedSocket;
use crate::protocol::fields::MAX_FIELDS;

pub(crate) struct ServerCodec {
    /// `None` once it has ended.
    pub(super) hyper: Option<Connection<TokioIo<CodecIo>, SlotService>>,
    pub(super) io: CodecIo,
    pub(super) slot: Rc<RequestSlot>,
    pub(super) settings: CodecSettings,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct CodecSettings {
    pub keeps_header_case: bool,
    /// With the higher limits hyper allocates for every head, so they are used only when needed.
    pub takes_large_head: bool,
}

/// Where hyper leaves a request, and later finds its response.
#[derive(Default)]
pub(super) struct RequestSlot {
    pub request: Cell<Option<(Box<request::Parts>, Incoming)>>,
    pub response: RefCell<Option<Response<OutgoingBody>>>,
}

/// The service that hyper calls, and also that service's future.
pub(super) struct SlotService(Rc<RequestSlot>);

impl Service<Request<Incoming>> for SlotService {
    type Response = Response<OutgoingBody>;
    type Error = Infallible;
    type Future = Self;

    fn call(&self, request: Request<Incoming>) -> Self {
        let (head, body) = request.into_parts();
        self.0.request.set(Some((Box::new(head), body)));
        Self(self.0.clone())
    }
}

impl Future for SlotService {
    type Output = Result<Response<OutgoingBody>, Infallible>;

    fn poll(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Self::Output> {
        let response = self.0.response.borrow_mut().take();
        response.map_or(Poll::Pending, |response| Poll::Ready(Ok(response)))
    }
}

impl ServerCodec {
    pub(super) fn new(socket: BufferedSocket, settings: CodecSettings) -> Box<Self> {
        let io = CodecIo::new(socket);
        let slot = Rc::<RequestSlot>::default();
        let mut builder = Builder::new();
        // Ringway limits a head's size and time, and notices a client's leaving, by itself.
        builder.header_read_timeout(None).half_close(true).max_buf_size(MAX_BUFFER);
        builder.preserve_header_case(settings.keeps_header_case);
        builder.title_case_headers(settings.keeps_header_case);
        if settings.takes_large_head {
            builder.max_headers(MAX_FIELDS).max_buf_size(4 << 20);
        }
        let hyper = builder.serve_connection(TokioIo::new(io.clone()), SlotService(slot.clone()));
        Box::new(Self { hyper: Some(hyper), io, slot, settings })
    }

    pub(super) fn drive(&mut self) -> hyper::Result<()> {
        let Some(hyper) = &mut self.hyper else { return Ok(()) };
        let Poll::Ready(result) = polling::drive(|cx| Pin::new(&mut *hyper).poll(cx)) else {
            return Ok(());
        };
        self.io.end_hyper(|| self.hyper = None);
        result
    }
}

/// What becomes of an HTTP/1 client's connection after an exchange.
pub(crate) enum AfterExchange {
    /// It takes another request. Only an exchange that ended cleanly gives the codec back.
    KeepAlive(Option<Box<ServerCodec>>),
    /// It closes once the client has what was sent.
    Close,
    /// The same, but the client may still be sending, and that is read and discarded.
    Linger,
    /// It closes at once.
    Abort,
    /// Like `Abort`, but the client first gets the bytes that are still waiting for it.
    AbortOnceSent,
}
