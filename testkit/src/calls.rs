//! Backends whose requests stay in flight until the test answers them.

use http::Response;
use http::request::Parts;
use tokio::sync::{mpsc, oneshot};

use crate::{Backend, full, soon};

/// A request that waits for the test to answer it. Dropping it answers 200.
pub struct Call {
    pub backend: &'static str,
    pub head: Parts,
    status: oneshot::Sender<u16>,
}

impl Call {
    pub fn answer(self, status: u16) {
        self.status.send(status).unwrap();
    }
}

pub struct Calls(mpsc::UnboundedReceiver<Call>);

impl Calls {
    /// Backends that hand their requests to the test.
    pub fn to<const N: usize>(names: [&'static str; N]) -> ([Backend; N], Self) {
        let (calls, receiver) = mpsc::unbounded_channel();
        let start = |backend| {
            let calls = calls.clone();
            Backend::with(backend, move |request| {
                let (status, answered) = oneshot::channel();
                let _ = calls.send(Call { backend, head: request.into_parts().0, status });
                async move {
                    let status = answered.await.unwrap_or(200);
                    Response::builder().status(status).body(full(backend)).unwrap()
                }
            })
        };
        (names.map(start), Self(receiver))
    }

    pub async fn next(&mut self) -> Call {
        soon("a request at a backend", self.0.recv()).await.unwrap()
    }
}
