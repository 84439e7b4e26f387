//! HTTP/1, through hyper.
//!
//! hyper is used as a codec: it has no task, and an exchange polls it when there is something to
//! read or write. A codec is made for one connection and can never be given another. It is dropped
//! when that connection has been idle for a moment, so that an idle connection holds no buffers.
//!
//! This relies on the following, which hyper does not promise. `reliances.rs` tests each.
//!
//! 1. It waits only for its socket and for its owner, and wakes its waker if it wants another poll.
//! 2. It drops an outgoing body when it has written or skipped the last of it, and each poll
//!    tries to write all that it has buffered.
//! 3. It reads a chunked body only as far as it needs to.
//! 4. It is not ready for another request if bytes follow a response.
//! 5. Told to shut down after an early response, it reads the rest of the body, and no more.
//! 6. It sends `100 Continue` when a body is first asked for, and not before.

mod chunk_ends;
mod codec_io;
mod downstream;
mod encode;
mod head;
mod interim;
mod polling;
#[cfg(test)]
mod reliances;
mod server_codec;
mod target;
mod upstream_request;

pub(crate) use downstream::{Downstream, Http1Options, read_request};
pub(crate) use encode::encode_head;
pub(crate) use head::{HeadError, HeadReader, ScannedHead};
pub(crate) use server_codec::{AfterExchange, ServerCodec};
pub(crate) use target::escape as escape_target;
pub(crate) use upstream_request::{IdleConnection, UpstreamRequest};
