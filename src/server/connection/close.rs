//! Ends a connection so that the client gets the last response.

use super::{Connection, State};
use crate::protocol::failure::Failure;
use crate::proxy;

impl Connection {
    /// Answers an HTTP/1 client whose request could not be read.
    pub(super) fn refuse(&mut self, failure: Failure) -> State {
        self.stream.queue(&proxy::refuse_connection(&self.client, failure));
        State::Lingering
    }

    /// Closes at once if the client has sent nothing more and the kernel takes the last bytes.
    pub(super) fn close(&mut self) -> State {
        let is_done = self.stream.is_silent() && self.stream.poll_shutdown().is_ready();
        if is_done { State::Closed } else { State::Lingering }
    }

    pub(super) async fn linger(&mut self) -> State {
        let send_timeout = self.client.listener.config().idle_timeout;
        self.stream.linger(send_timeout).await;
        State::Closed
    }
}
