//! What the store's server holds.

use std::collections::{BTreeMap, BTreeSet};
use std::{task::Waker, time::Duration};

use tokenkeeper::Error;
use tokenkeeper::store::{DEFAULT_KEY, EncryptionKey, LeaseCommand, LeaseReply};
use tokenkeeper_core::wire::encryption::{self, Opened};

use super::failure;
use crate::history::{Key, Takeover, Write};
use crate::plan::{Feature, Plan};
use crate::token::{SECRET, Token};
use crate::world::State;

pub struct Records {
    /// Each account's key in the store.
    keys: Vec<String>,
    bytes: BTreeMap<String, Vec<u8>>,
    leases: BTreeMap<String, Lease>,
    pub(super) locked: BTreeSet<String>,
    pub(super) waiting: Vec<Waker>,
    /// When each process's latest command reaches the server.
    pub(super) last_arrival: BTreeMap<usize, Duration>,
}

struct Lease {
    holder: String,
    life: usize,
    end: Duration,
}

/// A program may use a caller's token as an account's name, so a name counts as a secret.
pub fn account_name(account: usize) -> String {
    format!("{SECRET}account{account}")
}

pub fn encryption_key(key: Key) -> Option<EncryptionKey> {
    EncryptionKey::new([key as u8; 32]).ok().filter(|_| key != Key::None)
}

impl Records {
    pub fn new(plan: &Plan) -> Self {
        let hash = |account| hmac_sha256::Hash::hash(account_name(account).as_bytes());
        let key = |account| hash(account).iter().map(|byte| format!("{byte:02x}")).collect();
        Self {
            keys: match plan.has(Feature::Accounts) {
                true => (0..plan.accounts()).map(key).collect(),
                false => vec![DEFAULT_KEY.into()],
            },
            bytes: BTreeMap::new(),
            leases: BTreeMap::new(),
            locked: BTreeSet::new(),
            waiting: Vec::new(),
            last_arrival: BTreeMap::new(),
        }
    }

    pub(super) fn get(&self, key: &str) -> Option<&Vec<u8>> {
        self.bytes.get(key)
    }

    pub(super) fn page(&self, cursor: &str, limit: usize) -> (Vec<String>, Option<String>) {
        let later = self.bytes.keys().filter(|key| key.as_str() > cursor && *key != DEFAULT_KEY);
        let keys = Vec::from_iter(later.take(limit).cloned());
        let next = keys.last().filter(|_| keys.len() == limit).cloned();
        (keys, next)
    }

    /// `usize::MAX` for the second record of a process that has other settings.
    fn account(&self, key: &str) -> usize {
        self.keys.iter().position(|known| known == key).unwrap_or(usize::MAX)
    }
}

impl State {
    /// Someone who is not one of our processes writes over an account's record.
    pub fn overwrite(&mut self, account: usize, bytes: &str) {
        self.write(None, &self.records.keys[account].clone(), bytes.into());
    }

    /// The same, but it is deleted.
    pub fn erase(&mut self, account: usize) {
        self.overwrite(account, "");
        self.records.bytes.remove(&self.records.keys[account]);
    }

    pub(super) fn load(&mut self, key: &str) -> Result<Option<Vec<u8>>, Error> {
        let account = self.records.account(key);
        match self.trouble(Feature::UnreadableRecord, |it| it.account == account) {
            Some(_) => Err(failure("input/output error")),
            None => Ok(self.records.get(key).cloned()),
        }
    }

    pub(super) fn write(&mut self, life: Option<usize>, key: &str, record: Vec<u8>) {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let keys = Vec::from_iter([Key::Right, Key::Wrong].into_iter().filter_map(encryption_key));
        let (account, bytes) = (self.records.account(key), text(&record));
        let content = match encryption::open(&keys, key, &record) {
            Opened::Decrypted(content, _) => text(&content),
            _ => bytes.clone(),
        };
        self.note(|_| {
            let mut tokens = content.split('"').filter_map(Token::find);
            let token = tokens.clone().find(|it| it.api.is_none()).or(tokens.next());
            let token = token.map_or("no token".into(), |token| token.to_string());
            let writer = life.map_or("someone".into(), |life| format!("p{life}"));
            format!("    the store takes {writer}'s record for account {account}, with {token}")
        });
        let (at, replaced) = (self.stamp(), self.records.bytes.insert(key.into(), record));
        let replaced = replaced.as_deref().map(text);
        self.history.writes.push(Write { life, account, at, bytes, content, replaced });
    }

    /// The history has it as a write of nothing.
    pub(super) fn delete(&mut self, life: usize, key: &str) {
        self.write(Some(life), key, Vec::new());
        self.records.bytes.remove(key);
        self.note(|_| "    and deletes it".into());
    }

    pub(super) fn lease(
        &mut self,
        life: usize,
        key: &str,
        command: LeaseCommand,
        holder: String,
    ) -> LeaseReply {
        let (now, account) = (self.stamp(), self.records.account(key));
        match (command, self.records.leases.get(key)) {
            (_, Some(lease)) if lease.holder == holder => {}
            (LeaseCommand::Take | LeaseCommand::TakeOver, None) => {}
            (LeaseCommand::TakeOver, Some(&Lease { life: from, end, .. })) if end <= now.time => {
                self.note(|_| {
                    format!("    p{life} takes over p{from}'s lease for account {account}")
                });
                self.history.takeovers.push(Takeover { account, from, at: now });
            }
            // A store need not say this, so half of the runs have one that does.
            (LeaseCommand::Take | LeaseCommand::TakeOver, Some(lease))
                if now.time < lease.end && self.history.plan.seed.is_multiple_of(2) =>
            {
                return LeaseReply::Held;
            }
            _ => return LeaseReply::Refused,
        }
        if command == LeaseCommand::Release {
            self.records.leases.remove(key);
            return LeaseReply::Done;
        }
        let end = now.time + self.history.plan.lease();
        self.records.leases.insert(key.into(), Lease { holder, life, end });
        let record = self.load(key).ok().flatten().filter(|_| command != LeaseCommand::Renew);
        record.map_or(LeaseReply::Done, LeaseReply::Prefetched)
    }
}
