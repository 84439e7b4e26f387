//! What an old and a new process say to each other, as lines of JSON. They may be of different
//! releases, so fields may only be added, and a message that is not understood is skipped.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::os::fd::{BorrowedFd, OwnedFd};

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, Interest};
use tokio::net::UnixStream;
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tracing::debug;

use crate::hold::Report;
use crate::pool::InheritedHealth;
use crate::server::sockets::SocketUse;
use crate::state::{Record, UseChange};

/// Set for a new process, to the version of this protocol.
pub(crate) const VARIABLE: &str = "RINGWAY_UPGRADE";
pub(crate) const VERSION: &str = "1";
const MAX_LINE: u64 = 64 << 20;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Message {
    Hello(Hello),
    Step(Step),
    Record(Record),
    Report(Report),
    /// Only an older process sends these.
    Use(UseChange),
    /// Asks for a `Pong` of the same number, once all that came before it has been taken in.
    Ping(u64),
    Pong(u64),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Hello {
    /// One for each descriptor that came before this message.
    pub descriptors: Vec<Descriptor>,
    pub health: Vec<InheritedHealth>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Descriptor {
    /// `usage` is `None` for a socket from systemd that no listener uses.
    Listener {
        usage: Option<SocketUse>,
        requested: SocketAddr,
        is_from_systemd: bool,
    },
    StateLock,
    ControlSocket,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Step {
    Prepared,
    Copied,
    Serving {
        version: String,
    },
    /// The new process cannot start, for this reason.
    Failed(String),
    Released,
    /// The newer process has reloaded, and the older is to read the same files.
    Reloaded,
    /// The newer process is stopping, and the older is to stop too.
    Stop,
    /// The same, without waiting for the work in flight.
    StopAtOnce,
}

pub(crate) struct Channel {
    pub reader: Reader,
    pub writer: Writer,
}

pub(crate) struct Reader(BufReader<OwnedReadHalf>);
pub(crate) struct Writer(OwnedWriteHalf);

impl Channel {
    pub(crate) fn new(stream: UnixStream) -> Self {
        let (reader, writer) = stream.into_split();
        Self { reader: Reader(BufReader::new(reader)), writer: Writer(writer) }
    }
}

impl Reader {
    /// `None` once the other process has gone. Cancelling this loses a part of a message.
    pub(crate) async fn next(&mut self) -> Option<Message> {
        loop {
            let mut line = Vec::new();
            (&mut self.0).take(MAX_LINE).read_until(b'\n', &mut line).await.ok()?;
            match serde_json::from_slice(line.strip_suffix(b"\n")?) {
                Ok(message) => return Some(message),
                Err(error) => debug!("skipped a message of the other process: {error}"),
            }
        }
    }
}

impl Writer {
    pub(crate) async fn send(
        &mut self,
        messages: impl IntoIterator<Item = Message>,
    ) -> io::Result<()> {
        let mut lines = Vec::new();
        for message in messages {
            serde_json::to_writer(&mut lines, &message)?;
            lines.push(b'\n');
        }
        self.0.write_all(&lines).await
    }
}

/// Each descriptor goes with a byte of its own, and a byte without one ends the list.
pub(crate) async fn send_descriptors(
    stream: &UnixStream,
    all: &[BorrowedFd<'_>],
) -> io::Result<()> {
    for descriptor in all.chunks(1).chain([&[][..]]) {
        let send = || {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
            let mut control = SendAncillaryBuffer::new(&mut space);
            if !descriptor.is_empty() {
                control.push(SendAncillaryMessage::ScmRights(descriptor));
            }
            let byte = [descriptor.len() as u8];
            Ok(sendmsg(stream, &[IoSlice::new(&byte)], &mut control, SendFlags::NOSIGNAL)?)
        };
        stream.async_io(Interest::WRITABLE, send).await?;
    }
    Ok(())
}

pub(crate) async fn receive_descriptors(stream: &UnixStream) -> io::Result<Vec<OwnedFd>> {
    let receive = || {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let mut byte = [0];
        let buffers = &mut [IoSliceMut::new(&mut byte)];
        let received = recvmsg(stream, buffers, &mut control, RecvFlags::CMSG_CLOEXEC)?;
        let descriptor = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
            _ => None,
        });
        match (received.bytes, byte, descriptor) {
            (0, ..) => Err(io::ErrorKind::UnexpectedEof.into()),
            (_, [1], None) => Err(io::Error::other("a socket did not arrive")),
            (.., descriptor) => Ok(descriptor),
        }
    };
    let mut all = Vec::new();
    while let Some(descriptor) = stream.async_io(Interest::READABLE, receive).await? {
        all.push(descriptor);
    }
    Ok(all)
}
