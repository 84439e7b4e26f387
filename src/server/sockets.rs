//! Listening sockets: bound here or handed over by systemd, and kept across reloads.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use listenfd::ListenFd;
use serde::{Deserialize, Serialize};
use socket2::{Domain, SockRef, Socket, Type};

use crate::config::overlap;
use crate::net::ListenSocket;

/// The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum SocketUse {
    Proxy,
    Admin,
}

#[derive(Clone)]
pub(crate) struct ListenerSocket {
    /// As configured, so perhaps with port 0.
    pub requested: SocketAddr,
    pub address: SocketAddr,
    pub socket: ListenSocket,
    /// systemd passed it in, and keeps it open for the next process.
    pub inherited: bool,
}

impl ListenerSocket {
    pub(crate) fn new(
        requested: SocketAddr,
        socket: TcpListener,
        inherited: bool,
    ) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        // Accepted connections inherit this, which saves each of them a system call.
        SockRef::from(&socket).set_tcp_nodelay(true)?;
        let address = socket.local_addr()?;
        Ok(Self { requested, address, socket: Arc::new(socket), inherited })
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.socket, &other.socket)
    }

    fn serves(&self, address: SocketAddr) -> bool {
        // systemd's `ListenStream=8080` is `[::]:8080`, which serves `0.0.0.0:8080` too.
        let wildcards = self.address.ip().is_unspecified() && address.ip().is_unspecified();
        self.address == address
            || (self.inherited && wildcards && self.address.port() == address.port())
    }
}

/// The sockets that systemd passed to this process.
pub(crate) fn inherit() -> Result<Vec<ListenerSocket>, String> {
    let mut passed = ListenFd::from_env();
    let count = passed.len();
    let mut take = |index| -> io::Result<Option<ListenerSocket>> {
        let Some(socket) = passed.take_tcp_listener(index)? else { return Ok(None) };
        ListenerSocket::new(socket.local_addr()?, socket, true).map(Some)
    };
    let sockets: io::Result<Vec<_>> =
        (0..count).filter_map(|index| take(index).transpose()).collect();
    sockets.map_err(|error| format!("cannot use a socket from systemd: {error}"))
}

/// A socket for each of `wanted`: one of `open`, else one of `inherited`, else a new one.
/// Dropping the result undoes it.
pub(crate) fn bind_all(
    wanted: &[(SocketUse, SocketAddr)],
    mut open: Vec<(SocketUse, ListenerSocket)>,
    inherited: &[ListenerSocket],
) -> Result<Vec<ListenerSocket>, String> {
    let mut spare: Vec<&ListenerSocket> = inherited.iter().collect();
    let mut keep = |&(usage, address): &(SocketUse, SocketAddr)| {
        // Port 0 is the same address only for the same use, and then in the order given.
        let fits = |(had, bound): &(SocketUse, ListenerSocket)| {
            bound.serves(address) || (*had == usage && bound.requested == address)
        };
        let found = match open.iter().position(fits) {
            Some(index) => open.remove(index).1,
            None => (*spare.iter().find(|bound| bound.serves(address))?).clone(),
        };
        spare.retain(|bound| !bound.is(&found));
        Some(found)
    };
    let kept: Vec<Option<ListenerSocket>> = wanted.iter().map(&mut keep).collect();
    let leaving: Vec<ListenerSocket> = open.into_iter().map(|(_, bound)| bound).collect();
    let bind_new =
        |address| bind(address, &leaving).map_err(|error| explain_bind_error(address, &error));
    let sockets = kept.into_iter().zip(wanted);
    sockets.map(|(kept, &(_, address))| kept.map_or_else(|| bind_new(address), Ok)).collect()
}

/// `leaving` are the sockets that the new configuration drops. They are still open, so one on the
/// same port, as when `127.0.0.1:80` becomes `0.0.0.0:80`, has to share it for a moment.
fn bind(address: SocketAddr, leaving: &[ListenerSocket]) -> io::Result<ListenerSocket> {
    let in_the_way: Vec<SockRef> = (leaving.iter())
        .filter(|bound| overlap(bound.address, address))
        .map(|bound| SockRef::from(&*bound.socket))
        .collect();
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    let share = |on| {
        let all =
            in_the_way.iter().map(|old| &**old).chain((!in_the_way.is_empty()).then_some(&socket));
        all.into_iter().try_for_each(|socket| socket.set_reuse_port(on))
    };
    let bound = share(true)
        .and_then(|()| socket.bind(&address.into()))
        .and_then(|()| socket.listen(BACKLOG));
    share(false).and(bound)?;
    ListenerSocket::new(address, socket.into(), false)
}

pub(crate) fn explain_bind_error(address: SocketAddr, error: &io::Error) -> String {
    let advice = match error.kind() {
        io::ErrorKind::AddrInUse => "; stop the program that has this port, or choose another",
        io::ErrorKind::PermissionDenied => "; ports below 1024 need CAP_NET_BIND_SERVICE",
        io::ErrorKind::AddrNotAvailable => "; this machine does not have that IP address",
        _ => "",
    };
    format!("cannot listen on {address}: {error}{advice}")
}
