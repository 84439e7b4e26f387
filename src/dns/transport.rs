//! One message to a nameserver, and its reply.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use hickory_proto::op::{Message, MessageType, ResponseCode};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};

const MAX_DATAGRAM_BYTES: usize = 4096;

/// `None` for a reply that was cut short.
pub(crate) async fn over_udp(server: SocketAddr, query: &Message) -> io::Result<Option<Message>> {
    let any: IpAddr = match server {
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    // A port of its own for each query makes a reply hard to forge.
    let socket = UdpSocket::bind((any, 0)).await?;
    socket.connect(server).await?;
    socket.send(&query.to_vec().map_err(io::Error::other)?).await?;
    let mut buffer = vec![0; MAX_DATAGRAM_BYTES];
    loop {
        let length = socket.recv(&mut buffer).await?;
        match Message::from_vec(&buffer[..length]) {
            Ok(reply) if answers(&reply, query) => {
                return Ok((!reply.metadata.truncation).then_some(reply));
            }
            Err(_) if buffer[..length].starts_with(&query.metadata.id.to_be_bytes()) => {
                return Ok(None);
            }
            _ => {}
        }
    }
}

pub(crate) async fn over_tcp(server: SocketAddr, query: &Message) -> io::Result<Message> {
    let bytes = query.to_vec().map_err(io::Error::other)?;
    let mut stream = TcpStream::connect(server).await?;
    stream.write_all(&[&(bytes.len() as u16).to_be_bytes()[..], &bytes].concat()).await?;
    let mut buffer = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut buffer).await?;
    let reply = Message::from_vec(&buffer).map_err(io::Error::other)?;
    answers(&reply, query).then_some(reply).ok_or(io::Error::other("a reply to another question"))
}

fn answers(reply: &Message, query: &Message) -> bool {
    // Some servers leave the question out of a refusal.
    let is_refusal =
        !matches!(reply.metadata.response_code, ResponseCode::NoError | ResponseCode::NXDomain);
    reply.metadata.id == query.metadata.id
        && reply.metadata.message_type == MessageType::Response
        && (reply.queries == query.queries || (is_refusal && reply.queries.is_empty()))
}
