//! Tracks the frame boundaries in what goes to a WebSocket client, so that Ringway can insert a
//! Close frame between two frames.

/// A Close frame with the code 1012, "service restart": the client should reconnect.
pub(crate) const CLOSE_FOR_RESTART: &[u8] = b"\x88\x02\x03\xf4";

#[derive(Default, Clone)]
pub(crate) struct FrameTracker {
    /// As much of a frame's header as has passed.
    header: [u8; 14],
    header_bytes: u8,
    payload_left: u64,
}

impl FrameTracker {
    pub(crate) fn is_between(&self) -> bool {
        self.header_bytes == 0 && self.payload_left == 0
    }

    /// Advances over `bytes`, but no further than the end of the current frame, and returns how
    /// far.
    pub(crate) fn pass_one(&mut self, bytes: &[u8]) -> usize {
        let mut passed = 0;
        while self.payload_left == 0 {
            let Some(&byte) = bytes.get(passed) else { return passed };
            self.header[usize::from(self.header_bytes)] = byte;
            (self.header_bytes, passed) = (self.header_bytes + 1, passed + 1);
            if let Some(length) = self.payload_length() {
                (self.header_bytes, self.payload_left) = (0, length);
                break;
            }
        }
        let payload = self.payload_left.min((bytes.len() - passed) as u64);
        self.payload_left -= payload;
        passed + payload as usize
    }

    pub(crate) fn pass(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            bytes = &bytes[self.pass_one(bytes)..];
        }
    }

    /// `None` until the header is whole (RFC 6455, section 5.2).
    fn payload_length(&self) -> Option<u64> {
        let [_, second, rest @ ..] = &self.header[..usize::from(self.header_bytes)] else {
            return None;
        };
        let (length, length_bytes) = match second & 0x7f {
            126 => (u16::from_be_bytes(*rest.first_chunk()?).into(), 2),
            127 => (u64::from_be_bytes(*rest.first_chunk()?), 8),
            short => (short.into(), 0),
        };
        let mask_bytes = if second & 0x80 == 0 { 0 } else { 4 };
        (rest.len() == length_bytes + mask_bytes).then_some(length)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use tokio_tungstenite::tungstenite::protocol::frame::Frame;
    use tokio_tungstenite::tungstenite::protocol::frame::coding::{Data, OpCode};

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_ends_of_frames_are_found_however_their_bytes_are_split(
            frames in prop::collection::vec((prop::sample::select(&[0, 1, 125, 126, 65_536]), any::<bool>()), 1..5),
            size in prop::sample::select(&[1, 3, 7, 200, 70_000]),
        ) {
            let (mut bytes, mut ends) = (Vec::new(), Vec::new());
            for (length, is_masked) in frames {
                let mut frame = Frame::message(vec![0xff; length], OpCode::Data(Data::Binary), true);
                frame.header_mut().mask = is_masked.then_some([1, 2, 3, 4]);
                frame.format(&mut bytes).unwrap();
                ends.push(bytes.len());
            }
            let (mut frames, mut found, mut at) = (FrameTracker::default(), Vec::new(), 0);
            while at < bytes.len() {
                at += frames.pass_one(&bytes[at..bytes.len().min(at + size)]);
                found.extend(frames.is_between().then_some(at));
            }
            prop_assert_eq!(found, ends);
        }
    }
}
