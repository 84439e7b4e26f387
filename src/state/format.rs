//! The state file's format. Each line is the CRC-32 of a record's JSON as eight hex digits, a
//! space, and that JSON. No line depends on another, so damage costs only the lines that it
//! touches.

use std::io::{self, BufRead, Read};

use super::record::Record;

pub(crate) const VERSION: u32 = 1;
/// A longer line is damaged, and is skipped without being kept in memory.
const MAX_LINE: u64 = 64 * 1024;

pub(crate) fn encode<'a>(records: impl IntoIterator<Item = &'a Record>) -> Vec<u8> {
    let mut lines = Vec::new();
    for record in records {
        let json = serde_json::to_string(record).expect("a record has only strings and numbers");
        lines.extend(format!("{:08x} {json}\n", crc32fast::hash(json.as_bytes())).as_bytes());
    }
    lines
}

fn decode(line: &[u8]) -> Option<Record> {
    let (checksum, json) = line.split_at_checked(9)?;
    let is_intact = checksum == format!("{:08x} ", crc32fast::hash(json)).as_bytes();
    serde_json::from_slice(is_intact.then_some(json)?).ok()
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum ReadError {
    #[error("it has format {0}, and this release reads format {VERSION}")]
    UnknownVersion(u32),
    #[error("{0}")]
    Io(#[from] io::Error),
}

/// Gives `take` each intact key and drain, in order, and returns the number of damaged lines.
pub(crate) fn read(mut file: impl BufRead, mut take: impl FnMut(Record)) -> Result<u64, ReadError> {
    let mut damaged = 0;
    let mut line = Vec::new();
    while let length @ 1.. = file.by_ref().take(MAX_LINE).read_until(b'\n', &mut line)? {
        if line.pop_if(|last| *last == b'\n').is_none() && length as u64 == MAX_LINE {
            file.skip_until(b'\n')?;
        }
        match decode(&line) {
            Some(Record::Format(VERSION)) => {}
            Some(Record::Format(other)) => return Err(ReadError::UnknownVersion(other)),
            Some(record) => take(record),
            None => damaged += u64::from(!line.is_empty()),
        }
        line.clear();
    }
    Ok(damaged)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &[u8] = include_bytes!("../../tests/data/state-format-1");

    fn records_in(bytes: &[u8]) -> (Vec<Record>, u64) {
        let mut records = Vec::new();
        let damaged = read(bytes, |record| records.push(record)).unwrap();
        (records, damaged)
    }

    #[test]
    fn the_frozen_sample_is_what_this_release_writes() {
        let (records, damaged) = records_in(SAMPLE);
        assert_eq!(damaged, 0);
        assert_eq!(encode([Record::Format(VERSION)].iter().chain(&records)), SAMPLE);
    }

    #[test]
    fn a_flipped_bit_costs_its_own_line_or_the_two_that_it_joins() {
        let (all, _) = records_in(SAMPLE);
        for (index, bit) in (0..SAMPLE.len()).zip((0..8).cycle()) {
            let mut bytes = SAMPLE.to_vec();
            bytes[index] ^= 1 << bit;
            let (records, damaged) = records_in(&bytes);
            let most_lost = if SAMPLE[index] == b'\n' { 2 } else { 1 };
            assert!(damaged > 0 && records.len() + most_lost >= all.len(), "byte {index}");
            assert!(records.iter().all(|record| all.contains(record)), "byte {index}");
        }
    }

    #[test]
    fn a_file_that_is_cut_anywhere_keeps_every_line_before_the_cut() {
        let (all, _) = records_in(SAMPLE);
        for length in 0..SAMPLE.len() {
            let whole_lines = SAMPLE[..=length].iter().filter(|&&byte| byte == b'\n').count();
            assert_eq!(records_in(&SAMPLE[..length]).0, all[..whole_lines.saturating_sub(1)]);
        }
    }

    #[test]
    fn an_endless_line_counts_once_and_the_lines_after_it_are_read() {
        let bytes = [&vec![0; 5 * MAX_LINE as usize][..], b"\n", SAMPLE].concat();
        assert_eq!(records_in(&bytes), (records_in(SAMPLE).0, 1));
    }
}
