//! What a state file and the control socket's clients say.

use std::time::Duration;

use crate::control::Command;
use crate::hold::{HoldGroup, Limits, Replica};
use crate::state::{Now, Record, Tables, format};

fn records_in(file: &[u8]) -> Vec<Record> {
    let mut records = Vec::new();
    let _ = format::read(file, |record| records.push(record));
    records
}

/// The input is read as it is, and again with a true checksum on each line, which the fuzzer could
/// not guess. Whatever is read must be written back the same, and must not overfill a table.
pub fn state_file(input: &[u8]) {
    const MAX_KEYS: usize = 4;
    let with_checksum =
        |json: &[u8]| [format!("{:08x} ", crc32fast::hash(json)).as_bytes(), json, b"\n"].concat();
    let signed: Vec<u8> = input.split(|&byte| byte == b'\n').flat_map(with_checksum).collect();
    let records = [records_in(input), records_in(&signed)].concat();
    assert_eq!(records_in(&format::encode(&records)), records);

    let group = HoldGroup::new("web");
    let hold_for = Duration::from_secs(60);
    group.set_limits(Some(Limits { hold_for, max_keys: MAX_KEYS, learns: true }));
    let tables: Tables = group.table().into_iter().collect();
    let mut replica = Replica::new(1);
    let now = Now { process: 1 << 50, unix_millis: 1 << 40 };
    for record in records {
        match record {
            Record::Drain(drain) => replica.merge_drain(drain),
            key => tables.replay(key, now),
        }
    }
    replica.tick(&[], now.process, now.unix_millis);
    assert!(tables.key_count() <= MAX_KEYS);
}

/// A command that is accepted means the same when it is sent again, and its times cannot overflow.
pub fn control_command(input: &[u8]) {
    let Ok(command) = Command::parse(input) else { return };
    assert_eq!(Command::parse(&serde_json::to_vec(&command).unwrap()).as_ref(), Ok(&command));
    if let Command::Drain { upstream, within_millis, .. } = command {
        let mut replica = Replica::new(1);
        replica.set_drain(
            "web",
            &upstream,
            true,
            within_millis.map(Duration::from_millis),
            1 << 40,
        );
        assert!(replica.is_draining("web", &upstream));
        crate::config::suggest(&upstream, ["a", "app-1"].into_iter());
    }
}
