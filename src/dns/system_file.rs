//! A system file, such as /etc/hosts, that is parsed again whenever it has changed.

use std::cell::{Cell, RefCell};
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::rc::Rc;

const MAX_BYTES: u64 = 16 << 20;

/// Inode, size, and the time of the last change.
type Metadata = (u64, u64, i64, i64);

pub(crate) struct SystemFile<T> {
    path: PathBuf,
    stamp: Cell<Option<Metadata>>,
    parsed: RefCell<Option<Rc<T>>>,
}

impl<T> SystemFile<T> {
    pub(crate) fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), stamp: Cell::new(None), parsed: RefCell::new(None) }
    }

    /// A file that is absent or forbidden counts as empty, as it does for the C library. Through
    /// any other failure, such as a lack of descriptors, what was last read stays.
    pub(crate) fn current(&self, parse: impl FnOnce(&str) -> T) -> Result<Rc<T>, String> {
        use io::ErrorKind::{NotFound, PermissionDenied};
        let known = self.parsed.borrow().clone();
        let (stamp, bytes) = match (self.read_if_changed(), known) {
            (Ok(Some((stamp, bytes))), _) => (Some(stamp), bytes),
            (Err(error), _) if matches!(error.kind(), NotFound | PermissionDenied) => {
                (None, vec![])
            }
            (_, Some(known)) => return Ok(known),
            (Ok(None), None) => (None, vec![]),
            (Err(error), None) => {
                return Err(format!("cannot read {}: {error}", self.path.display()));
            }
        };
        let parsed = Rc::new(parse(&String::from_utf8_lossy(&bytes)));
        self.stamp.set(stamp);
        self.parsed.replace(Some(parsed.clone()));
        Ok(parsed)
    }

    /// This blocks the calling thread, which is acceptable because the files are small and local.
    fn read_if_changed(&self) -> io::Result<Option<(Metadata, Vec<u8>)>> {
        let about = fs::metadata(&self.path)?;
        let stamp = (about.ino(), about.size(), about.ctime(), about.ctime_nsec());
        if !about.is_file() || self.stamp.get() == Some(stamp) {
            return Ok(None);
        }
        let mut bytes = Vec::new();
        File::open(&self.path)?.take(MAX_BYTES).read_to_end(&mut bytes)?;
        Ok(Some((stamp, bytes)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_followed_as_it_comes_changes_and_goes() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("hosts");
        let file = SystemFile::new(&path);
        let text = || file.current(str::to_owned).unwrap().to_string();
        assert_eq!(text(), "");
        fs::write(&path, "one").unwrap();
        assert_eq!(text(), "one");
        assert_eq!(*file.current(|_| "parsed again".to_owned()).unwrap(), "one");
        fs::write(&path, b"two # \xe9").unwrap();
        assert_eq!(text(), "two # \u{fffd}");
        fs::remove_file(&path).unwrap();
        assert_eq!(text(), "");
    }
}
