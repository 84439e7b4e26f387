//! A TCP relay as a lower bound: one wait, one read and one write for each message, with no
//! parsing. Every client has an upstream connection of its own.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;

use rustix::buffer::spare_capacity;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::io::retry_on_intr;
use slab::Slab;

use crate::Result;

const LISTENER: u64 = u64::MAX;
const BUFFER_BYTES: usize = 256 * 1024;

/// One socket of a pair.
struct End {
    socket: TcpStream,
    /// Bytes still to be written to this socket. The other is not read until they are.
    unsent: Vec<u8>,
}

struct Relay {
    epoll: OwnedFd,
    pairs: Slab<[End; 2]>,
    buffer: Vec<u8>,
}

pub fn run(listen: SocketAddr, upstreams: &[SocketAddr]) -> Result<()> {
    let listener = TcpListener::bind(listen)?;
    let epoll = epoll::create(CreateFlags::CLOEXEC)?;
    epoll::add(&epoll, &listener, EventData::new_u64(LISTENER), EventFlags::IN)?;
    let mut relay = Relay { epoll, pairs: Slab::new(), buffer: vec![0; BUFFER_BYTES] };
    let mut events = Vec::with_capacity(256);
    let mut accepted = 0;
    loop {
        retry_on_intr(|| epoll::wait(&relay.epoll, spare_capacity(&mut events), None))?;
        let mut client_waits = false;
        for event in events.drain(..) {
            match event.data.u64() {
                LISTENER => client_waits = true,
                token => relay.advance(token as usize / 2, token as usize % 2, event.flags),
            }
        }
        // Accept last, so that no event of a closed pair reaches a new pair in its slot.
        if client_waits {
            let upstream = upstreams[accepted % upstreams.len()];
            relay.add([listener.accept()?.0, TcpStream::connect(upstream)?])?;
            accepted += 1;
        }
    }
}

impl Relay {
    fn add(&mut self, sockets: [TcpStream; 2]) -> io::Result<()> {
        let pair = self.pairs.vacant_key();
        for (side, socket) in sockets.iter().enumerate() {
            socket.set_nodelay(true)?;
            socket.set_nonblocking(true)?;
            epoll::add(&self.epoll, socket, token(pair, side), EventFlags::IN)?;
        }
        self.pairs.insert(sockets.map(|socket| End { socket, unsent: Vec::new() }));
        Ok(())
    }

    fn advance(&mut self, pair: usize, side: usize, ready: EventFlags) {
        if self.pairs.contains(pair) && self.transfer(pair, side, ready).is_err() {
            self.pairs.remove(pair);
        }
    }

    fn transfer(&mut self, pair: usize, side: usize, ready: EventFlags) -> io::Result<()> {
        if ready.intersects(EventFlags::ERR | EventFlags::HUP) {
            return Err(ErrorKind::ConnectionReset.into());
        }
        let [client, upstream] = &mut self.pairs[pair];
        let (this, other) = if side == 0 { (client, upstream) } else { (upstream, client) };
        let blocked_before = (this.is_blocked(), other.is_blocked());
        if ready.contains(EventFlags::OUT) {
            let sent = send(&this.socket, &this.unsent)?;
            this.unsent.drain(..sent);
        }
        if ready.contains(EventFlags::IN) && !other.is_blocked() {
            let received = match this.socket.read(&mut self.buffer)? {
                0 => return Err(ErrorKind::UnexpectedEof.into()),
                length => &self.buffer[..length],
            };
            other.unsent.extend_from_slice(&received[send(&other.socket, received)?..]);
        }
        if blocked_before != (this.is_blocked(), other.is_blocked()) {
            epoll::modify(&self.epoll, &this.socket, token(pair, side), this.interest(other))?;
            epoll::modify(&self.epoll, &other.socket, token(pair, 1 - side), other.interest(this))?;
        }
        Ok(())
    }
}

impl End {
    fn is_blocked(&self) -> bool {
        !self.unsent.is_empty()
    }

    fn interest(&self, other: &End) -> EventFlags {
        let mut flags = EventFlags::empty();
        flags.set(EventFlags::OUT, self.is_blocked());
        flags.set(EventFlags::IN, !other.is_blocked());
        flags
    }
}

fn token(pair: usize, side: usize) -> EventData {
    EventData::new_u64((2 * pair + side) as u64)
}

fn send(mut socket: &TcpStream, bytes: &[u8]) -> io::Result<usize> {
    match socket.write(bytes) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
        result => result,
    }
}
