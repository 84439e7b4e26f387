//! The state file on disk. Every function here blocks.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufReader, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use rustix::fs::OFlags;

use super::format::{self, ReadError};
use super::record::Record;

/// Each call opens the file anew, so that one that was deleted is noticed.
#[derive(Clone)]
pub(crate) struct StateFile {
    directory: PathBuf,
}

impl StateFile {
    pub(crate) fn new(directory: &Path) -> Self {
        Self { directory: directory.to_owned() }
    }

    pub(crate) fn path(&self) -> PathBuf {
        self.directory.join("state")
    }

    /// Where the next file is written, until it is whole.
    fn replacement(&self) -> PathBuf {
        self.directory.join("state.new")
    }

    /// Returns the number of damaged lines.
    pub(crate) fn read(&self, take: impl FnMut(Record)) -> Result<u64, ReadError> {
        match open(&self.path(), OpenOptions::new().read(true)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(0),
            file => format::read(BufReader::new(file?), take),
        }
    }

    /// Moves a file that cannot be read to where it will not be overwritten.
    pub(crate) fn set_aside(&self) -> io::Result<PathBuf> {
        let aside = self.directory.join("state.unread");
        fs::rename(self.path(), &aside).map(|()| aside)
    }

    /// `sync` makes the lines outlast a loss of power, and not only a kill.
    pub(crate) fn append(&self, lines: &[u8], sync: bool) -> io::Result<()> {
        let mut file = open(&self.path(), OpenOptions::new().append(true))?;
        file.write_all(lines)?;
        if sync { file.sync_data() } else { Ok(()) }
    }

    pub(crate) fn begin_replacement(&self) -> io::Result<()> {
        self.discard_replacement();
        let mut file = open(&self.replacement(), OpenOptions::new().write(true).create_new(true))?;
        file.write_all(&format::encode([&Record::Format(format::VERSION)]))
    }

    pub(crate) fn append_to_replacement(&self, lines: &[u8]) -> io::Result<()> {
        open(&self.replacement(), OpenOptions::new().append(true))?.write_all(lines)
    }

    pub(crate) fn finish_replacement(&self) -> io::Result<()> {
        open(&self.replacement(), OpenOptions::new().append(true))?.sync_data()?;
        fs::rename(self.replacement(), self.path())?;
        // Some file systems cannot sync a directory. The file is in place all the same.
        let _ = File::open(&self.directory).and_then(|directory| directory.sync_all());
        Ok(())
    }

    pub(crate) fn discard_replacement(&self) {
        let _ = fs::remove_file(self.replacement());
    }
}

fn open(path: &Path, options: &mut OpenOptions) -> io::Result<File> {
    // Without NONBLOCK, opening a named pipe would wait for ever.
    let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK;
    let file = options.mode(0o600).custom_flags(flags.bits() as i32).open(path)?;
    if file.metadata()?.is_file() { Ok(file) } else { Err(io::Error::other("it is not a file")) }
}
