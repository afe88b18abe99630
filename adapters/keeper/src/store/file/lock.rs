//! The operating system's lock, on a file beside the record.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::MutexGuard;

use super::disk::{beside, read};
use super::owner::{Owner, private};
use crate::sync::Mutex;

/// Shared with a save's thread, so that the lock outlasts a save that was given up on.
#[derive(Debug)]
pub(super) struct LockedFile {
    file: File,
    pub record: PathBuf,
    /// The path that the store was given, whose owner counts for a first account.
    pub main: PathBuf,
    pub saving: Mutex<()>,
}

impl LockedFile {
    pub(super) fn try_take(record: PathBuf, main: &Path) -> io::Result<Option<Self>> {
        let owner = Owner::of(&record, main);
        owner.create_folders(record.parent().unwrap_or(&record))?;
        // Not the record itself: replacing that would leave the lock on the old file.
        let path = beside(&record, ".lock");
        let file = match owner.create_file(&path) {
            Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => private().open(&path),
            created => created,
        }?;
        if !try_lock(&file)? {
            return Ok(None);
        }
        let locked = Self { file, record, main: main.to_owned(), saving: Mutex::new(()) };
        Ok(locked.is_in_place().then_some(locked))
    }

    /// Waits for any earlier change, and checks that the record is still `previous`.
    pub(super) fn begin_change(&self, previous: Option<&[u8]>) -> io::Result<MutexGuard<'_, ()>> {
        let saving = self.saving.lock();
        if read(&self.record, previous.map_or(0, <[u8]>::len))?.as_deref() != previous {
            return Err(io::Error::other("something that takes no lock has changed it"));
        }
        Ok(saving)
    }

    pub(super) fn is_in_place(&self) -> bool {
        #[cfg(unix)]
        let identity = |file: fs::Metadata| {
            use std::os::unix::fs::MetadataExt;
            (file.dev(), file.ino())
        };
        #[cfg(not(unix))]
        let identity = |file: fs::Metadata| file.created().ok();
        let named = fs::metadata(beside(&self.record, ".lock")).map(identity);
        named.is_ok_and(|named| self.file.metadata().is_ok_and(|open| identity(open) == named))
    }
}

impl Drop for LockedFile {
    fn drop(&mut self) {
        // Closing is not enough while a child that was forked a moment ago shares the handle.
        #[cfg(all(unix, not(target_os = "solaris")))]
        let _ = rustix::fs::flock(&self.file, rustix::fs::FlockOperation::Unlock);
        #[cfg(any(windows, target_os = "solaris"))]
        let _ = fs4::FileExt::unlock(&self.file);
    }
}

/// Both are the calls that `File::try_lock` makes from Rust 1.89 on, so a program that uses that is
/// kept out too.
#[cfg(all(unix, not(target_os = "solaris")))]
fn try_lock(file: &File) -> io::Result<bool> {
    match rustix::fs::flock(file, rustix::fs::FlockOperation::NonBlockingLockExclusive) {
        Err(rustix::io::Errno::WOULDBLOCK) => Ok(false),
        result => Ok(result.map(|()| true)?),
    }
}

#[cfg(any(windows, target_os = "solaris"))]
fn try_lock(file: &File) -> io::Result<bool> {
    match fs4::FileExt::try_lock(file) {
        Ok(()) => Ok(true),
        Err(fs4::TryLockError::WouldBlock) => Ok(false),
        Err(fs4::TryLockError::Error(cause)) => Err(cause),
    }
}
