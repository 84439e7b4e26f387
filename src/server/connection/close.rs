//! Ends a connection so that the client gets the last response.

use super::{AcceptedConnection, Stage};
use crate::protocol::failure::Failure;
use crate::proxy;

impl AcceptedConnection {
    /// Answers an HTTP/1 client whose request could not be read.
    pub(super) fn refuse(&mut self, failure: Failure) -> Stage {
        self.socket.queue(&proxy::refuse_connection(&self.client, failure));
        Stage::Lingering
    }

    /// Closes at once if the client has sent nothing more and the kernel takes the last bytes.
    pub(super) fn close(&mut self) -> Stage {
        let is_done = self.socket.is_silent() && self.socket.poll_shutdown().is_ready();
        if is_done { Stage::Closed } else { Stage::Lingering }
    }

    pub(super) async fn linger(&mut self) -> Stage {
        let send_timeout = self.client.listener.config().idle_timeout;
        self.socket.linger(send_timeout).await;
        Stage::Closed
    }
}
