//! Sharing a credential between processes, hosts and tabs.

mod erased;
#[cfg(not(target_family = "wasm"))]
pub(crate) mod file;
mod storage;
mod transaction;

#[cfg(not(target_family = "wasm"))]
pub use file::FileLock;
use sha2::{Digest, Sha256};
pub(crate) use storage::{Backend, Storage};
pub(crate) use transaction::Transaction;

use crate::Error;
use crate::runtime::MaybeSend;

/// The key of the keeper that is not one of a set of [`Accounts`](crate::Accounts).
pub const DEFAULT_KEY: &str = "default";

/// Says that a record may have changed. Returns false once nobody is listening any more.
pub type Watcher = Box<dyn Fn() -> bool + Send + Sync>;

/// Bytes under a key, and a lock for each key.
///
/// A store decides nothing. The core orders the calls (lock, load, exchange, save, unlock), sets
/// their deadlines, and retries. It drops a future that takes too long, so give up the wait for
/// a lock when dropped. For blocking I/O, use [`unblock`](crate::runtime::unblock).
///
/// A key is [`DEFAULT_KEY`] or 64 lower-case hexadecimal digits, so it is safe in a path or a
/// name. `tokenkeeper-test` checks an implementation in one call.
pub trait Store: Send + Sync + 'static {
    /// Holds the lock until it is dropped. If its process dies, the lock must come free.
    type Lock: MaybeSend + 'static;

    /// Waits until nobody else holds the lock for `key`, and takes it.
    fn lock(&self, key: &str) -> impl Future<Output = Result<Self::Lock, Error>> + MaybeSend;

    /// Reads the record, with or without the lock; never half of one. Under the lock it must see
    /// the last holder's save. Reading may stop one byte past `limit`.
    fn load(
        &self,
        key: &str,
        limit: usize,
    ) -> impl Future<Output = Result<Option<Vec<u8>>, Error>> + MaybeSend;

    /// Replaces the record durably and as a whole. Fails, and changes nothing, unless what is
    /// stored is still exactly `previous`.
    fn save(
        &self,
        lock: &mut Self::Lock,
        previous: Option<&[u8]>,
        record: &[u8],
    ) -> impl Future<Output = Result<(), Error>> + MaybeSend;

    /// Makes sure that `lock` is still held, taking it anew if need be. Only a lock that can be
    /// lost, such as a lease, needs this.
    fn confirm(
        &self,
        lock: &mut Self::Lock,
    ) -> impl Future<Output = Result<(), Error>> + MaybeSend {
        let _ = lock;
        async { Ok(()) }
    }

    /// Lets go of `lock`. Override it if dropping only begins that, and a program that exits
    /// should wait for it.
    fn unlock(&self, lock: Self::Lock) -> impl Future<Output = ()> + MaybeSend {
        drop(lock);
        async {}
    }

    /// Keeps `bytes` beside the record, as privately as that, in place of any earlier copy; or
    /// with `None`, deletes the copy. They are what a sign-in is about to replace, and may hold a
    /// token that can be rescued. Optional: by default no copy is kept.
    fn keep_damaged(
        &self,
        lock: &mut Self::Lock,
        bytes: Option<&[u8]>,
    ) -> impl Future<Output = Result<(), Error>> + MaybeSend {
        let _ = (lock, bytes);
        async { Ok(()) }
    }

    /// Says where the record is, for error messages. No secrets.
    fn describe(&self, key: &str) -> String;

    /// Arranges for `changed` to be called when someone else saves. Optional: without it a
    /// change is noticed at the next renewal.
    fn watch(&self, key: &str, changed: Watcher) {
        let _ = (key, changed);
    }
}

/// Hashed, so that no account's name means anything to a file system or a database.
pub(crate) fn key(account: Option<&str>) -> String {
    account.map_or_else(|| DEFAULT_KEY.into(), |account| format!("{:x}", Sha256::digest(account)))
}
