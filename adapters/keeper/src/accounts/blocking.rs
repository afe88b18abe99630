//! Accounts for blocking code.

use std::time::Duration;

use crate::keeper::blocking::block_on;
use crate::{AccountPage, Accounts, Error, KeepAliveReport};

/// # Blocking code
///
/// Each of these is its async namesake, and blocks the thread. Do not call one from async code.
impl<T: Send + Sync + 'static> Accounts<T> {
    /// See [`remove`](Self::remove).
    pub fn remove_blocking(&self, key: &str) -> Result<(), Error> {
        block_on(self.remove(key))
    }

    /// See [`purge`](Self::purge).
    pub fn purge_blocking(&self, key: &str) -> Result<(), Error> {
        block_on(self.purge(key))
    }

    /// See [`list`](Self::list).
    pub fn list_blocking(&self, cursor: Option<&str>, limit: usize) -> Result<AccountPage, Error> {
        block_on(self.list(cursor, limit))
    }

    /// See [`keep_alive_round`](Self::keep_alive_round).
    pub fn keep_alive_round_blocking(&self, max_idle: Duration) -> Result<KeepAliveReport, Error> {
        block_on(self.keep_alive_round(max_idle))
    }

    /// See [`keep_alive_once`](Self::keep_alive_once).
    pub fn keep_alive_once_blocking(&self, max_idle: Duration) -> Result<(), Error> {
        block_on(self.keep_alive_once(max_idle))
    }

    /// See [`close`](Self::close).
    pub fn close_blocking(&self) -> Result<(), Error> {
        block_on(self.close())
    }
}
