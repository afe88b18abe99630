//! Reading, replacing and finding files.

use std::collections::BinaryHeap;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::{thread, time::Duration};

use super::owner::{Owner, private};
use crate::store::is_account_key;

const MAX_LINKS: usize = 40;

pub(crate) fn read(path: &Path, limit: usize) -> io::Result<Option<Vec<u8>>> {
    match fs::metadata(path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
        // Opening a pipe would hang, and replacing a device would be worse.
        Ok(found) if !found.is_file() => return Err(io::Error::other("it is not a regular file")),
        _ => {}
    }
    let mut bytes = Vec::new();
    let file = despite_scanners(|| File::open(path))?;
    file.take((limit as u64).saturating_add(1)).read_to_end(&mut bytes)?;
    Ok(Some(bytes))
}

/// The first `limit` keys after `cursor`. A folder has no order, so each page reads all of it.
pub(super) fn list(folder: &Path, cursor: &str, limit: usize) -> io::Result<Vec<String>> {
    let entries = match fs::read_dir(folder) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries?,
    };
    let mut first = BinaryHeap::new();
    for entry in entries {
        let name = entry?.file_name();
        let key = name.to_str().and_then(|name| name.strip_suffix(".json"));
        first.extend(key.filter(|key| is_account_key(key) && *key > cursor).map(String::from));
        if first.len() > limit {
            first.pop();
        }
    }
    Ok(first.into_sorted_vec())
}

/// Readers see the old record or the new one, even if the power fails.
pub(super) fn replace(path: &Path, bytes: &[u8], owner: Owner) -> io::Result<()> {
    // One fixed name is safe under the lock, and a crash leaves no pile of old tokens behind.
    let draft = beside(path, ".tmp");
    let _ = fs::remove_file(&draft);
    let file = owner.create_file(&draft)?;
    // We may write to another user's record, but cannot give them a new one.
    let theirs = (!owner.owns(&file)).then(|| private().open(path).ok()).flatten();
    let replaced = match theirs {
        Some(record) => write(record, bytes),
        None => write(file, bytes).and_then(|()| despite_scanners(|| fs::rename(&draft, path))),
    };
    let _ = fs::remove_file(&draft);
    match replaced {
        // A file that is mounted by itself cannot be replaced. Writing over it is not atomic,
        // but the alternative is to lose the only refresh token.
        Err(cause) if cause.kind() == io::ErrorKind::ResourceBusy => {
            write(private().open(path)?, bytes)?
        }
        result => result?,
    }
    // Not every system can sync a folder, and the record is in place either way.
    let _ = File::open(path.parent().unwrap_or(path)).and_then(|folder| folder.sync_all());
    Ok(())
}

pub(super) fn write(mut file: File, bytes: &[u8]) -> io::Result<()> {
    file.write_all(bytes)?;
    file.set_len(bytes.len() as u64)?;
    file.sync_all()
}

/// On Windows, a virus scanner or an indexer can hold a file for a moment. So can any reader, and
/// a busy one leaves only short gaps, so the tries are many and close together.
fn despite_scanners<R>(work: impl Fn() -> io::Result<R>) -> io::Result<R> {
    const SHARING_VIOLATION: i32 = 32;
    let is_passing = |cause: &io::Error| {
        cause.kind() == io::ErrorKind::PermissionDenied
            || cause.raw_os_error() == Some(SHARING_VIOLATION)
    };
    let retries = if cfg!(windows) { 250 } else { 0 };
    for _ in 0..retries {
        match work() {
            Err(cause) if is_passing(&cause) => thread::sleep(Duration::from_millis(2)),
            result => return result,
        }
    }
    work()
}

/// Unlike `canonicalize`, this follows a link whose target does not exist yet.
pub(super) fn follow_links(mut path: PathBuf) -> io::Result<PathBuf> {
    for _ in 0..MAX_LINKS {
        let Ok(target) = fs::read_link(&path) else { return follow_folder_links(path) };
        path = path.parent().unwrap_or(&path).join(target);
    }
    Err(io::Error::other("its symbolic links form a loop"))
}

/// A dangling link among the folders has to be resolved before they can be created.
fn follow_folder_links(path: PathBuf) -> io::Result<PathBuf> {
    match (path.parent(), path.file_name()) {
        (Some(folder), Some(name)) if !folder.try_exists()? => {
            Ok(follow_links(folder.into())?.join(name))
        }
        _ => Ok(path),
    }
}

pub(super) fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}
