//! Reads the head of an HTTP/1 request or response.

use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use crate::Result;

const MAX_HEAD_BYTES: usize = 4096;

/// For exchanges in which nothing follows a head until its reader has acted on it.
pub async fn read_head(stream: &mut TcpStream) -> Result<String> {
    let mut head = vec![0; MAX_HEAD_BYTES];
    let mut length = 0;
    while !head[..length].windows(4).any(|bytes| bytes == b"\r\n\r\n") {
        length += read_some(stream, &mut head[length..]).await?;
    }
    Ok(String::from_utf8_lossy(&head[..length]).into_owned())
}

pub async fn read_some(stream: &mut TcpStream, buffer: &mut [u8]) -> Result<usize> {
    match stream.read(buffer).await? {
        0 => Err("a connection closed early".into()),
        length => Ok(length),
    }
}
