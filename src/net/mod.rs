//! Sockets, timers and tasks, as both sides of the proxy use them.

mod accept;
mod buffered;
mod deadline;
mod offload;
mod quota;
mod socket;
mod task;

pub(crate) use accept::{Acceptor, ListenSocket};
pub(crate) use buffered::{BufferedSocket, Hangup, Transport, leftovers_sent, trim_spare_buffers};
pub(crate) use deadline::Deadline;
pub(crate) use offload::Offload;
pub(crate) use quota::{Quota, next_turn};
pub(crate) use socket::Socket;
pub(crate) use task::{Task, runtime, spawn_critical};

use std::io;

use rustix::io::Errno;

/// Whether this machine ran out of something, which says nothing of the peer.
pub(crate) fn is_exhaustion(error: &io::Error) -> bool {
    let errno = Errno::from_io_error(error);
    let ports = [Errno::ADDRNOTAVAIL, Errno::ADDRINUSE];
    let memory = [Errno::MFILE, Errno::NFILE, Errno::NOBUFS, Errno::NOMEM, Errno::NOSPC];
    errno.is_some_and(|errno| ports.contains(&errno) || memory.contains(&errno))
}
