//! An authorization server with single-use refresh tokens, and the API behind it.

use std::collections::BTreeMap;

use tokenkeeper_core::{Error, ErrorKind};

/// An access token and its refresh token: the `serial`th of a grant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Pair {
    pub grant: u32,
    pub serial: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Server {
    grants: BTreeMap<u32, Grant>,
    /// The API refuses every token, however new.
    pub broken: bool,
    /// The token endpoint answers 503.
    pub is_down: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Grant {
    latest: u32,
    /// Access tokens before this serial are dead.
    alive_from: u32,
    revoked: bool,
    /// It came from the client's own credentials, not from a user.
    self_served: bool,
}

impl Server {
    pub fn sign_in(&mut self) -> Pair {
        let grant = self.grants.len() as u32;
        self.grants.insert(grant, Grant::default());
        Pair { grant, serial: 0 }
    }

    /// Presenting a spent token revokes the whole grant.
    pub fn exchange(&mut self, previous: Option<Pair>) -> Result<Pair, Error> {
        if self.is_down {
            return Err(Error::new(ErrorKind::Transient, "503"));
        }
        let Some(pair) = previous else {
            let pair = self.sign_in();
            self.grants.insert(pair.grant, Grant { self_served: true, ..Grant::default() });
            return Ok(pair);
        };
        let grant = self.grants.entry(pair.grant).or_default();
        grant.revoked |= pair.serial != grant.latest;
        if grant.revoked {
            return Err(Error::new(ErrorKind::NeedsReauth, "invalid_grant"));
        }
        grant.latest += 1;
        Ok(Pair { serial: grant.latest, ..pair })
    }

    pub fn accepts(&self, pair: Pair) -> bool {
        let grant = &self.grants[&pair.grant];
        !self.broken && !grant.revoked && pair.serial >= grant.alive_from
    }

    pub fn is_same_identity(&self, a: Pair, b: Pair) -> bool {
        a.grant == b.grant || (self.is_self_served(a) && self.is_self_served(b))
    }

    pub fn is_self_served(&self, pair: Pair) -> bool {
        self.grants[&pair.grant].self_served
    }

    pub fn is_unused(&self, pair: Pair) -> bool {
        !self.is_revoked(pair.grant) && self.grants[&pair.grant].latest == pair.serial
    }

    pub fn is_revoked(&self, grant: u32) -> bool {
        self.grants[&grant].revoked
    }

    pub fn kill_access_tokens(&mut self) {
        self.grants.values_mut().for_each(|grant| grant.alive_from = grant.latest + 1);
    }

    pub fn heal(&mut self) {
        (self.broken, self.is_down) = (false, false);
    }

    pub fn revoke(&mut self) {
        self.grants.values_mut().for_each(|grant| grant.revoked = true);
    }
}
