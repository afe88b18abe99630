mod owner;

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::{thread, time::Duration};

use owner::{Owner, private};

use super::{DEFAULT_KEY, Store};
use crate::runtime::unblock;
use crate::{Error, ErrorKind};

/// The OS offers no wait with a deadline, so the lock is tried this often.
const LOCK_POLL: Duration = Duration::from_millis(5);
const MAX_LINKS: usize = 40;

/// Keeps the record in a file that only its owner can read. Every process that names the same
/// file shares one sign-in and one refresh.
///
/// Beside it go `<name>.lock`, `<name>.tmp` during a save, `<name>.damaged` once a sign-in has
/// replaced a damaged record, and a folder `<name>.accounts` for [`Accounts`](crate::Accounts).
/// Missing folders are created and symbolic links are followed. Whatever is created belongs to
/// the owner of the record, or else of its folder, even if root runs the program.
/// All I/O happens on threads of its own.
///
/// Tested on Linux. The Windows and macOS paths are written but untested; on Windows the file
/// has its folder's permissions. The file system must support locks, which some network ones
/// do not.
#[derive(Clone, Debug)]
pub struct FileStore {
    path: PathBuf,
}

/// A [`FileStore`]'s lock. The operating system frees it if the process dies.
#[derive(Debug)]
pub struct FileLock(Arc<LockedFile>);

/// Shared with a save's thread, so that the lock outlasts a save that was given up on.
#[derive(Debug)]
struct LockedFile {
    file: File,
    record: PathBuf,
    /// The path that the store was given, whose owner counts for a first account.
    main: PathBuf,
    saving: Mutex<()>,
}

impl FileStore {
    /// A relative `path` is fixed now, against the present working folder.
    pub fn new(path: impl AsRef<Path>) -> Self {
        let path = path.as_ref();
        Self { path: std::path::absolute(path).unwrap_or_else(|_| path.into()) }
    }

    fn path(&self, key: &str) -> PathBuf {
        match key {
            DEFAULT_KEY => self.path.clone(),
            _ => beside(&self.path, ".accounts").join(format!("{key}.json")),
        }
    }

    /// The record's real path. Two names for one file must lead to one lock.
    fn resolve(&self, key: &str) -> io::Result<PathBuf> {
        follow_links(Self { path: follow_links(self.path.clone())? }.path(key))
    }
}

impl Store for FileStore {
    type Lock = FileLock;

    async fn lock(&self, key: &str) -> Result<FileLock, Error> {
        let (store, key) = (self.clone(), key.to_owned());
        wait_for_lock(move || LockedFile::try_take(store.resolve(&key)?, &store.path)).await
    }

    async fn load(&self, key: &str, limit: usize) -> Result<Option<Vec<u8>>, Error> {
        let (store, key) = (self.clone(), key.to_owned());
        run("cannot read it", move || read(&store.resolve(&key)?, limit)).await
    }

    async fn save(
        &self,
        lock: &mut FileLock,
        previous: Option<&[u8]>,
        record: &[u8],
    ) -> Result<(), Error> {
        let (held, previous, bytes) =
            (Arc::clone(&lock.0), previous.map(Vec::from), record.to_vec());
        run("cannot write it", move || {
            let _saving = held.saving.lock().unwrap_or_else(PoisonError::into_inner);
            if read(&held.record, previous.as_ref().map_or(0, Vec::len))? != previous {
                return Err(io::Error::other("something that takes no lock has changed it"));
            }
            replace(&held.record, &bytes, Owner::of(&held.record, &held.main))
        })
        .await
    }

    async fn keep_damaged(&self, lock: &mut FileLock, bytes: Option<&[u8]>) -> Result<(), Error> {
        let (held, bytes) = (Arc::clone(&lock.0), bytes.map(Vec::from));
        run("cannot change the copy of the damaged record beside it", move || {
            let _saving = held.saving.lock().unwrap_or_else(PoisonError::into_inner);
            let copy = beside(&held.record, ".damaged");
            match fs::remove_file(&copy) {
                Err(cause) if cause.kind() != io::ErrorKind::NotFound => return Err(cause),
                _ => {}
            }
            let owner = Owner::of(&held.record, &held.main);
            bytes.map_or(Ok(()), |bytes| write(owner.create_file(&copy)?, &bytes))
        })
        .await
    }

    /// A lock on a file that has been deleted keeps nobody out.
    async fn confirm(&self, lock: &mut FileLock) -> Result<(), Error> {
        let held = Arc::clone(&lock.0);
        if !unblock(move || Ok(held.is_in_place())).await? {
            let (record, main) = (lock.0.record.clone(), self.path.clone());
            *lock = wait_for_lock(move || LockedFile::try_take(record, &main)).await?;
        }
        Ok(())
    }

    fn describe(&self, key: &str) -> String {
        self.path(key).display().to_string()
    }
}

impl LockedFile {
    fn try_take(record: PathBuf, main: &Path) -> io::Result<Option<Self>> {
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

    fn is_in_place(&self) -> bool {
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
        #[cfg(any(target_os = "linux", target_os = "android"))]
        let _ = rustix::fs::flock(&self.file, rustix::fs::FlockOperation::Unlock);
        #[cfg(not(any(target_os = "linux", target_os = "android")))]
        let _ = self.file.unlock();
    }
}

/// This is the call that the standard library makes on Linux. Before Rust 1.98 it makes none on
/// Android.
#[cfg(any(target_os = "linux", target_os = "android"))]
fn try_lock(file: &File) -> io::Result<bool> {
    match rustix::fs::flock(file, rustix::fs::FlockOperation::NonBlockingLockExclusive) {
        Err(rustix::io::Errno::WOULDBLOCK) => Ok(false),
        result => Ok(result.map(|()| true)?),
    }
}

#[cfg(not(any(target_os = "linux", target_os = "android")))]
fn try_lock(file: &File) -> io::Result<bool> {
    match file.try_lock() {
        Ok(()) => Ok(true),
        Err(fs::TryLockError::WouldBlock) => Ok(false),
        Err(fs::TryLockError::Error(cause)) => Err(cause),
    }
}

/// No thread waits between attempts, so dropping this future gives up.
async fn wait_for_lock(
    attempt: impl FnOnce() -> io::Result<Option<LockedFile>> + Clone + Send + 'static,
) -> Result<FileLock, Error> {
    loop {
        if let Some(locked) = run("cannot lock it", attempt.clone()).await? {
            return Ok(FileLock(Arc::new(locked)));
        }
        futures_timer::Delay::new(LOCK_POLL).await;
    }
}

async fn run<R: Send + 'static>(
    failure: &'static str,
    work: impl FnOnce() -> io::Result<R> + Send + 'static,
) -> Result<R, Error> {
    let explain = move |cause| Error::new(ErrorKind::Store, format!("{failure}: {cause}"));
    unblock(move || work().map_err(explain)).await
}

fn read(path: &Path, limit: usize) -> io::Result<Option<Vec<u8>>> {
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

/// Readers see the old record or the new one, even if the power fails.
fn replace(path: &Path, bytes: &[u8], owner: Owner) -> io::Result<()> {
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

fn write(mut file: File, bytes: &[u8]) -> io::Result<()> {
    file.write_all(bytes)?;
    file.set_len(bytes.len() as u64)?;
    file.sync_all()
}

/// On Windows, a virus scanner or an indexer can hold a file for a moment.
fn despite_scanners<R>(work: impl Fn() -> io::Result<R>) -> io::Result<R> {
    const SHARING_VIOLATION: i32 = 32;
    let is_passing = |cause: &io::Error| {
        cause.kind() == io::ErrorKind::PermissionDenied
            || cause.raw_os_error() == Some(SHARING_VIOLATION)
    };
    let retries = if cfg!(windows) { 20 } else { 0 };
    for _ in 0..retries {
        match work() {
            Err(cause) if is_passing(&cause) => thread::sleep(Duration::from_millis(25)),
            result => return result,
        }
    }
    work()
}

/// Unlike `canonicalize`, this follows a link whose target does not exist yet.
fn follow_links(mut path: PathBuf) -> io::Result<PathBuf> {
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

fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}
