//! A request or a response as its sender means it: its body, and where it pauses or breaks off.

use std::ops::Range;
use std::sync::LazyLock;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;

const NOISE_BYTES: usize = 8 << 20;

/// Every body is a slice of this, so that making and checking one costs next to nothing.
static NOISE: LazyLock<Bytes> = LazyLock::new(|| {
    let mut noise = vec![0; NOISE_BYTES];
    Rng::with_seed(0).fill(&mut noise);
    noise.into()
});

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Framing {
    Length,
    /// Over HTTP/2, a body without a stated length.
    Chunked,
    /// It ends with its connection, as a tunnel does.
    Close,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum How {
    Close,
    HalfClose,
    Reset,
}

/// A byte of a message on the wire. The numbers wrap around.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Place {
    Start,
    InHead(usize),
    AfterHead,
    Anywhere(usize),
    BeforeEnd(usize),
}

#[derive(Clone, Copy, Debug)]
pub struct Cut {
    pub at: Place,
    pub how: How,
}

#[derive(Debug)]
pub struct Message {
    /// Decides the body's bytes, its chunks and its writes.
    pub seed: u64,
    pub length: usize,
    pub framing: Framing,
    pub has_trailers: bool,
    pub pause: Option<(Place, Duration)>,
    pub cut: Option<Cut>,
}

pub enum Step {
    Send(Range<usize>),
    Pause(Duration),
    Cut(How),
}

impl How {
    pub fn draw(rng: &mut Rng) -> Self {
        [Self::Close, Self::HalfClose, Self::Reset][rng.usize(..3)]
    }
}

impl Place {
    pub fn draw(rng: &mut Rng) -> Self {
        match rng.u8(..8) {
            0 | 1 => Self::Start,
            2 => Self::InHead(rng.usize(..1000)),
            3 => Self::AfterHead,
            4 => Self::BeforeEnd(rng.usize(1..8)),
            _ => Self::Anywhere(rng.usize(..NOISE_BYTES)),
        }
    }

    /// Always less than `total`.
    pub fn offset(self, head: usize, total: usize) -> usize {
        match self {
            Self::Start => 0,
            Self::InHead(at) => at % head,
            Self::AfterHead => head.min(total - 1),
            Self::Anywhere(at) => at % total,
            Self::BeforeEnd(by) => total.saturating_sub(by),
        }
    }
}

impl Message {
    pub fn body(&self) -> Bytes {
        let start = Rng::with_seed(self.seed).usize(..NOISE_BYTES - self.length);
        NOISE.slice(start..start + self.length)
    }

    /// How to send it, if it takes `total` bytes on the wire and its head takes `head` of them.
    pub fn steps(&self, head: usize, total: usize) -> Vec<Step> {
        let mut rng = Rng::with_seed(!self.seed);
        let end = self.cut.map_or(total, |cut| cut.at.offset(head, total));
        let splits = [0, 0, 0, 1, 2, 5][rng.usize(..6)];
        let mut pauses: Vec<_> =
            (0..splits).map(|_| (Place::draw(&mut rng), Duration::ZERO)).collect();
        pauses.extend(self.pause);
        pauses.sort_by_key(|(place, _)| place.offset(head, total));
        let mut steps = Vec::new();
        let mut sent = 0;
        for (place, time) in pauses {
            let at = place.offset(head, total).min(end);
            steps.extend([Step::Send(sent..at), Step::Pause(time)]);
            sent = at;
        }
        steps.push(Step::Send(sent..end));
        steps.retain(|step| !matches!(step, Step::Send(range) if range.is_empty()));
        steps.extend(self.cut.map(|cut| Step::Cut(cut.how)));
        steps
    }
}

pub async fn stall(time: Option<Duration>) {
    if let Some(time) = time {
        pause(time).await;
    }
}

/// No time at all still lets the other tasks run.
pub async fn pause(time: Duration) {
    match time {
        Duration::ZERO => tokio::task::yield_now().await,
        _ => tokio::time::sleep(time).await,
    }
}
