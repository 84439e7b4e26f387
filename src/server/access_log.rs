//! Opens the access log.

use std::fs::OpenOptions;
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rustix::fs::OFlags;

use super::FILES;
use crate::config::AccessLog;
use crate::runtime::line_writer::{ACCESS_LINES_DROPPED, LineWriter};

pub(crate) async fn open(destination: &AccessLog) -> Result<Option<LineWriter>, String> {
    let writer = match destination {
        AccessLog::Off => return Ok(None),
        AccessLog::Stdout => LineWriter::spawn(io::stdout(), &ACCESS_LINES_DROPPED),
        AccessLog::File(path) => {
            let owned = path.clone();
            let opened = FILES.run(move || open_for_appending(&owned)).await;
            let file = opened.map_err(|error| {
                format!("cannot open the access log {}: {error}", path.display())
            })?;
            LineWriter::spawn(file, &ACCESS_LINES_DROPPED)
        }
    };
    writer.map(Some).map_err(|error| format!("cannot start the access log: {error}"))
}

/// A pipe without a reader is an error, where a plain open would wait for ever.
fn open_for_appending(path: &Path) -> io::Result<std::fs::File> {
    let at_once = OFlags::NONBLOCK.bits() as i32;
    let file = OpenOptions::new().create(true).append(true).custom_flags(at_once).open(path)?;
    rustix::fs::fcntl_setfl(&file, OFlags::APPEND)?;
    Ok(file)
}
