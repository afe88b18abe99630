pub(crate) mod disk;
mod lock;
mod owner;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io, time::Duration};

use disk::{beside, follow_links, list, read, replace, write};
use lock::LockedFile;
use owner::Owner;

use super::{DEFAULT_KEY, Store};
use crate::runtime::{Delay, pool::Pool};
use crate::{Error, ErrorKind};

/// The OS offers no wait with a deadline, so the lock is tried this often.
const LOCK_POLL: Duration = Duration::from_millis(5);

/// Apart from other blocking work, so that a save waits behind no token call.
static DISK: Pool = Pool::new(6, Duration::from_secs(1));

/// Keeps the record in a file that only its owner can read. Every process that names the same
/// file shares one sign-in and one refresh.
///
/// Beside it go `<name>.lock`, `<name>.tmp` during a save, `<name>.damaged` once a sign-in has
/// replaced a damaged record, and a folder `<name>.accounts` for [`Accounts`](crate::Accounts).
/// Missing folders are created and symbolic links are followed. Whatever is created belongs to
/// the owner of the record, or else of its folder, even if root runs the program.
/// All I/O happens on a few threads of its own.
///
/// Tested on Linux and under Wine, and untested on macOS. On Windows the file
/// has its folder's permissions. The file system must support locks, which some network ones
/// do not.
///
/// ```
/// # use tokenkeeper::{ClientBuilder, FnClient};
/// # fn example(builder: ClientBuilder<FnClient>) -> Result<(), tokenkeeper::Error> {
/// let client = builder.store(tokenkeeper::FileStore::new("tokens.json")).build()?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct FileStore {
    path: PathBuf,
}

/// A [`FileStore`]'s lock. The operating system frees it if the process dies.
#[derive(Debug)]
pub struct FileLock(Arc<LockedFile>);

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
        let store = self.clone();
        let key = key.to_owned();
        wait_for_lock(move || LockedFile::try_take(store.resolve(&key)?, &store.path)).await
    }

    async fn load(&self, key: &str, limit: usize) -> Result<Option<Vec<u8>>, Error> {
        let store = self.clone();
        let key = key.to_owned();
        run("cannot read it", move || read(&store.resolve(&key)?, limit)).await
    }

    async fn save(
        &self,
        lock: &mut FileLock,
        previous: Option<&[u8]>,
        record: &[u8],
    ) -> Result<(), Error> {
        let held = Arc::clone(&lock.0);
        let previous = previous.map(Vec::from);
        let bytes = record.to_vec();
        run("cannot write it", move || {
            let _saving = held.begin_change(previous.as_deref())?;
            replace(&held.record, &bytes, Owner::of(&held.record, &held.main))
        })
        .await
    }

    async fn keep_damaged(&self, lock: &mut FileLock, bytes: Option<&[u8]>) -> Result<(), Error> {
        let held = Arc::clone(&lock.0);
        let bytes = bytes.map(Vec::from);
        run("cannot change the copy of the damaged record beside it", move || {
            let _saving = held.saving.lock();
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
        if !DISK.run(move || Ok(held.is_in_place())).await? {
            let record = lock.0.record.clone();
            let main = self.path.clone();
            *lock = wait_for_lock(move || LockedFile::try_take(record, &main)).await?;
        }
        Ok(())
    }

    /// Whoever waits for the lock notices that its file has gone, and makes a new one.
    async fn delete(&self, lock: &mut FileLock, previous: &[u8]) -> Result<(), Error> {
        let held = Arc::clone(&lock.0);
        let previous = previous.to_vec();
        run("cannot delete it", move || {
            let _saving = held.begin_change(Some(&previous))?;
            fs::remove_file(&held.record)?;
            if cfg!(unix) {
                let _ = fs::remove_file(beside(&held.record, ".lock"));
            }
            Ok(())
        })
        .await
    }

    async fn list(
        &self,
        cursor: Option<&str>,
        limit: usize,
    ) -> Result<(Vec<String>, Option<String>), Error> {
        let path = self.path.clone();
        let cursor = cursor.unwrap_or_default().to_owned();
        let folder = || Ok(beside(&follow_links(path)?, ".accounts"));
        let list = move || folder().and_then(|folder| list(&folder, &cursor, limit.max(1)));
        let keys = run("cannot list the accounts", list).await?;
        let next = keys.last().filter(|_| keys.len() >= limit).cloned();
        Ok((keys, next))
    }

    fn needs_runtime(&self) -> bool {
        false
    }

    fn describe(&self, key: &str) -> String {
        self.path(key).display().to_string()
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
        Delay::new(LOCK_POLL).await;
    }
}

async fn run<R: Send + 'static>(
    failure: &'static str,
    work: impl FnOnce() -> io::Result<R> + Send + 'static,
) -> Result<R, Error> {
    let explain = move |cause| Error::new(ErrorKind::Store, format!("{failure}: {cause}"));
    DISK.run(move || work().map_err(explain)).await
}
