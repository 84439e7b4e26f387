//! Reads a PROXY protocol header, version 1 or 2, and not a byte past it.

use std::io;
use std::net::IpAddr;

use ppp::{v1, v2};
use tokio::io::AsyncReadExt;

use crate::net::Socket;

const V1_MAX_BYTES: usize = 107;
const V2_LOCAL: u8 = 0x20;

/// The client's address, or `None` for a connection of the sender's own, such as a health check.
pub(crate) async fn read(socket: &mut Socket) -> io::Result<Option<IpAddr>> {
    let mut header = vec![0; v2::PROTOCOL_PREFIX.len()];
    socket.read_exact(&mut header).await?;
    if header == v2::PROTOCOL_PREFIX {
        read_v2(socket, header).await
    } else if header.starts_with(b"PROXY ") {
        read_v1(socket, header).await
    } else {
        Err(io::Error::other("the connection does not start with a PROXY header"))
    }
}

async fn read_v1(socket: &mut Socket, mut header: Vec<u8>) -> io::Result<Option<IpAddr>> {
    let mut next = [0; V1_MAX_BYTES];
    while !header.ends_with(b"\r\n") {
        let count = socket.peek(&mut next[header.len()..]).await?;
        let seen = &mut next[header.len()..header.len() + count];
        if seen.is_empty() {
            return Err(io::Error::other("the PROXY header has no end"));
        }
        let own = memchr::memchr(b'\n', seen).map_or(count, |at| at + 1);
        socket.read_exact(&mut seen[..own]).await?;
        header.extend(&seen[..own]);
    }
    // The specification says to ignore the rest of such a line.
    if header.starts_with(b"PROXY UNKNOWN") {
        return Ok(None);
    }
    Ok(match v1::Header::try_from(&header[..]).map_err(io::Error::other)?.addresses {
        v1::Addresses::Tcp4(addresses) => Some(addresses.source_address.into()),
        v1::Addresses::Tcp6(addresses) => Some(addresses.source_address.into()),
        v1::Addresses::Unknown => None,
    })
}

async fn read_v2(socket: &mut Socket, mut header: Vec<u8>) -> io::Result<Option<IpAddr>> {
    let mut fixed = [0; 4];
    socket.read_exact(&mut fixed).await?;
    header.extend(fixed);
    socket.take(u16::from_be_bytes([fixed[2], fixed[3]]).into()).read_to_end(&mut header).await?;
    // For a connection of the sender's own, the family and the addresses are to be ignored.
    if fixed[0] == V2_LOCAL {
        return Ok(None);
    }
    let header = v2::Header::try_from(&header[..]).map_err(io::Error::other)?;
    Ok(match (header.command, header.addresses) {
        (v2::Command::Proxy, v2::Addresses::IPv4(addresses)) => {
            Some(addresses.source_address.into())
        }
        (v2::Command::Proxy, v2::Addresses::IPv6(addresses)) => {
            Some(addresses.source_address.into())
        }
        _ => None,
    })
}
