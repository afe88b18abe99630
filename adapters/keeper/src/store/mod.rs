//! Sharing a credential between processes, hosts and tabs.

#[cfg(not(target_family = "wasm"))]
mod callback;
mod codec;
#[cfg(all(feature = "encryption", not(target_family = "wasm")))]
mod encrypted;
mod erased;
#[cfg(not(target_family = "wasm"))]
pub(crate) mod file;
#[cfg(all(feature = "keychain", not(target_family = "wasm")))]
mod keychain;
mod layout;
#[cfg(not(target_family = "wasm"))]
mod lease;
mod memory;
mod transaction;

#[cfg(not(target_family = "wasm"))]
pub use callback::{CallbackLock, CallbackStore};
#[cfg(not(target_family = "wasm"))]
pub use file::FileLock;
#[cfg(not(target_family = "wasm"))]
pub use lease::{LeaseCommand, LeaseLock, LeaseReply};
pub use tokenkeeper_core::wire::{OwnFormat, Saved};
#[cfg(all(feature = "encryption", not(target_family = "wasm")))]
pub use {
    encrypted::{EncryptedLock, EncryptedStore},
    tokenkeeper_core::wire::encryption::EncryptionKey,
};

pub(crate) use {codec::RecordState, erased::AnyStore, layout::Backend, layout::Layout};
pub(crate) use {memory::MemoryStore, transaction::Transaction};

use std::time::Duration;

use crate::runtime::{self, MaybeSend, Runtime};
use crate::{Error, ErrorKind};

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
///
/// ```
/// # use tokenkeeper::{ClientBuilder, Error, FnClient, Keeper, store::Store};
/// // An SDK can let its user choose where tokens are kept.
/// fn keeper(builder: ClientBuilder<FnClient>, store: impl Store) -> Result<Keeper, Error> {
///     builder.store(store).build_keeper()
/// }
/// ```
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

    /// The whole record, if the server sent it when `lock` was just taken or confirmed. That saves
    /// the [`load`](Self::load) that would follow. Optional: `None` is always right.
    fn prefetched(&self, lock: &mut Self::Lock) -> Option<Vec<u8>> {
        let _ = lock;
        None
    }

    /// Lets go of `lock`. Override it if dropping only begins that, and a program that exits
    /// should wait for it.
    fn unlock(&self, lock: Self::Lock) -> impl Future<Output = ()> + MaybeSend {
        drop(lock);
        async {}
    }

    /// The keeper has found that `record`, which it has just loaded, is its own to use. A store that
    /// changes the form of old records, as an encrypting one does, may do that now. `lock` is `None`
    /// unless it is held, and the keeper then waits only for two seconds. Optional: by default nothing happens.
    fn migrate(
        &self,
        key: &str,
        lock: Option<&mut Self::Lock>,
        record: &[u8],
    ) -> impl Future<Output = Result<(), Error>> + MaybeSend {
        let _ = (key, lock, record);
        async { Ok(()) }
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

    /// Deletes the record. Fails, and changes nothing, unless what is stored is still exactly
    /// `previous`. Optional: [`Accounts::purge`](crate::Accounts::purge) needs it.
    fn delete(
        &self,
        lock: &mut Self::Lock,
        previous: &[u8],
    ) -> impl Future<Output = Result<(), Error>> + MaybeSend {
        let _ = (lock, previous);
        async { Err(Error::new(ErrorKind::Usage, "this store cannot delete a record")) }
    }

    /// Gives about `limit` keys of accounts that have a record, and a cursor for the next page if
    /// there may be one. The first page has no cursor. A key that is there from the first page to
    /// the last must be on at least one. Optional: [`Accounts::list`](crate::Accounts::list) and
    /// keep-alive need it.
    fn list(
        &self,
        cursor: Option<&str>,
        limit: usize,
    ) -> impl Future<Output = Result<(Vec<String>, Option<String>), Error>> + MaybeSend {
        let _ = (cursor, limit);
        async { Err(Error::new(ErrorKind::Usage, "this store cannot list its records")) }
    }

    /// Whether it may keep a connection that a renewal has opened. The library's tokio runtime then stays
    /// for good, since that connection would die with it. Optional: by default it may.
    fn needs_runtime(&self) -> bool {
        true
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
pub(crate) fn key(account: impl AsRef<[u8]>) -> String {
    hex(&hmac_sha256::Hash::hash(account.as_ref()))
}

/// The start of the SHA-256, by which a record remembers a secret.
pub(crate) fn short_hash(bytes: &[u8]) -> u64 {
    let [a, b, c, d, e, f, g, h, ..] = hmac_sha256::Hash::hash(bytes);
    u64::from_be_bytes([a, b, c, d, e, f, g, h])
}

/// It never reallocates, so it leaves no copy of a secret behind.
fn hex(bytes: &[u8]) -> String {
    let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    let mut text = String::with_capacity(2 * bytes.len());
    text.extend(digits.filter_map(|digit| char::from_digit(digit.into(), 16)));
    text
}

pub(crate) fn is_account_key(key: &str) -> bool {
    key.len() == 64 && key.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

/// The result of `work` on a store, or an error if that takes longer than `span`.
pub(crate) async fn within<R>(
    runtime: &dyn Runtime,
    span: Duration,
    work: impl Future<Output = Result<R, Error>>,
) -> Result<R, Error> {
    let late = || Error::new(ErrorKind::Store, format!("gave up after {span:?} on the store"));
    runtime::within(runtime, span, work).await.ok_or_else(late)?
}
