//! Which scopes each call names, and what is remembered of those that were granted.

use super::TokenEndpoint;
use crate::wire::credential::lifetime::Lifetime;
use crate::wire::credential::tokens::Tokens;
use crate::wire::exchange::{grant::SignInScopes, scope};

/// Whether token calls name their scopes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ScopeUse {
    Sent,
    /// The provider takes them only where a sign-in begins.
    Never,
    /// This one refresh goes without, since it has just been refused for them.
    Dropped,
}

impl TokenEndpoint {
    /// The scopes of this call's API, as the user gave them.
    pub(crate) fn asked_scopes(&self) -> Vec<&str> {
        match self.values("scope").next() {
            Some(_) => self.values("scope").flat_map(str::split_whitespace).collect(),
            None => self.scopes.iter().map(String::as_str).collect(),
        }
    }

    /// The same, with those that were added later.
    pub(crate) fn wanted_scopes(&self) -> Vec<&str> {
        self.with_added(|_| true)
    }

    pub(crate) fn add_later_scopes(&mut self, scopes: &str) {
        self.added_scopes.extend(scopes.split_whitespace().map(str::to_owned));
    }

    /// Makes them all such as a record is not bound to.
    pub(crate) fn unbind_scopes(&mut self) {
        self.added_scopes.splice(..0, self.scopes.drain(..));
    }

    /// Asks for these too, which a server has named.
    #[cfg(feature = "sign-in")]
    pub(crate) fn add_named_scopes<'a>(&mut self, scopes: impl IntoIterator<Item = &'a str>) {
        for scope in scopes {
            if !self.wanted_scopes().contains(&scope) {
                self.added_scopes.push(scope.into());
                self.exchange.named_scopes.push(scope.into());
            }
        }
        self.settle_added_scopes();
    }

    #[cfg(feature = "sign-in")]
    pub(crate) fn named_scopes(&self) -> &[String] {
        &self.exchange.named_scopes
    }

    /// A grant that needs no sign-in has none to spare, and simply asks for them.
    pub(crate) fn settle_added_scopes(&mut self) {
        if self.grant.is_self_service() && !self.added_scopes.is_empty() {
            self.scopes = self.wanted_scopes().into_iter().map(String::from).collect();
            self.params.retain(|param| param.name != "scope");
            self.added_scopes.clear();
        }
    }

    /// What the server has listed, or else what was asked for (RFC 6749, section 5.1).
    pub(crate) fn granted_scopes(&self, tokens: &Tokens) -> Vec<String> {
        let noted = tokens.extras().granted_scope.as_deref().filter(|_| self.audience().is_none());
        let lists = [tokens.field("scope"), noted].into_iter().flatten().map(scope::listed);
        let granted = lists.chain([self.asked_scopes()]).find(|list| !list.is_empty());
        granted.into_iter().flatten().map(String::from).collect()
    }

    /// For tokens that the app has just got by itself. Unless they say otherwise, it asked for all.
    pub(crate) fn note_handed_in(&self, tokens: &mut Tokens) {
        if self.added_scopes.is_empty() || tokens.extras().granted_scope.is_some() {
            return;
        }
        let granted = match (tokens.field("scope"), tokens.access_token()) {
            (Some(_), _) => self.granted(self.asked_of(tokens), tokens),
            (None, Some(_)) => self.wanted_scopes(),
            (None, None) => return,
        };
        let granted = granted.join(" ");
        tokens.change_extras(|extras| extras.granted_scope = Some(granted));
    }

    /// Those that the call names.
    pub(super) fn sent_scopes<'a>(&'a self, previous: Option<&'a Tokens>) -> Vec<&'a str> {
        let asked = self.asked_scopes();
        match previous.filter(|_| self.is_refresh()) {
            _ if self.scope_use != ScopeUse::Sent && self.exchange.audience.is_none() => Vec::new(),
            Some(tokens) if tokens.extras().omits_scope && !self.scope_picks_api() => Vec::new(),
            // To name the added ones alone would narrow the token.
            Some(_) if asked.is_empty() => asked,
            Some(tokens) => self.granted(self.asked_of(tokens), tokens),
            None => asked,
        }
    }

    /// Whether a refresh that is refused for its scope may go without.
    pub(crate) fn may_drop_scope(&self, previous: Option<&Tokens>) -> bool {
        self.is_refresh() && !self.scope_picks_api() && !self.sent_scopes(previous).is_empty()
    }

    pub(crate) fn set_scope_use(&mut self, scope_use: ScopeUse) {
        self.scope_use = scope_use;
    }

    /// After a refresh. Its reply lists the scopes of one token, which must not narrow the next.
    pub(crate) fn note_refreshed(&self, old: &Tokens, new: &mut Tokens) {
        if self.scope_use == ScopeUse::Dropped {
            new.change_extras(|extras| extras.omits_scope = true);
        }
        let sent = self.sent_scopes(Some(old));
        if !sent.is_empty()
            && sent != self.sent_scopes(Some(new))
            && self.exchange.audience.is_none()
        {
            new.change_extras(|extras| extras.granted_scope = Some(sent.join(" ")));
        }
    }

    /// After a sign-in. A token that has the scopes of further audiences
    /// is not the main API's to see (G13), so it gives way to a refresh.
    pub(crate) fn note_signed_in(&self, scopes: &SignInScopes, tokens: &mut Tokens) {
        let main = Vec::from_iter(scopes.main.split_whitespace());
        let said = tokens.field("scope").map(String::from);
        let granted = scope::listed(said.as_deref().unwrap_or(&scopes.requested));
        let further = Vec::from_iter(self.further_scopes().filter(|it| !main.contains(it)));
        let of_further = Vec::from_iter(further.iter().copied().filter(|it| granted.contains(it)));
        // A reply that has no `scope` grants what was asked for.
        let of_main = scope::kept(&main, &granted, true);
        tokens.change_extras(|extras| {
            extras.granted_scope = (said.is_none() && of_main != main).then(|| of_main.join(" "));
            extras.granted_further =
                (!of_further.is_empty() && of_further != further).then(|| of_further.join(" "));
        });
        // The second release reads only this, and would ask for a scope that was declined.
        // A process that knows of no added scope gets replies that do not list it.
        let sent = self.granted(main.clone(), tokens);
        if sent != main || !self.added_scopes.is_empty() {
            tokens.change_extras(|extras| extras.granted_scope = Some(sent.join(" ")));
        }
        let is_too_wide = said.is_some() && !of_further.is_empty() && !main.is_empty();
        if is_too_wide && tokens.refresh_token().is_some() {
            tokens.drop_access_token();
            tokens.set_lifetime(Lifetime::OVER);
        }
    }

    /// Entra refuses `.default` beside the scopes of any other API, and covers those by consent.
    #[cfg(feature = "sign-in")]
    pub(super) fn sign_in_scopes(&self) -> Vec<&str> {
        let mut scopes = self.wanted_scopes();
        if !scopes.iter().copied().chain(self.further_scopes()).any(scope::is_default) {
            scopes.extend(self.further_scopes());
        }
        scopes
    }

    /// The scopes that the sign-in of `tokens` is known to have asked for.
    fn asked_of<'a>(&'a self, tokens: &'a Tokens) -> Vec<&'a str> {
        let list = tokens.extras().granted_scope.as_deref().or(tokens.field("scope"));
        let granted = scope::listed(list.unwrap_or_default());
        let mut asked = self.with_added(|added| scope::has(&granted, added));
        for named in tokens.named_scopes().filter(|_| self.audience().is_none()) {
            if scope::has(&granted, named) && !asked.contains(&named) {
                asked.push(named);
            }
        }
        asked
    }

    fn with_added(&self, pick: impl Fn(&str) -> bool) -> Vec<&str> {
        let mut scopes = self.asked_scopes();
        for added in &self.added_scopes {
            if pick(added) && !scopes.contains(&added.as_str()) {
                scopes.push(added);
            }
        }
        scopes
    }

    fn granted<'a>(&self, asked: Vec<&'a str>, tokens: &Tokens) -> Vec<&'a str> {
        let extras = tokens.extras();
        let list = match self.exchange.audience {
            Some(_) => extras.granted_further.as_deref(),
            None => extras.granted_scope.as_deref().or(tokens.field("scope")),
        };
        let granted = scope::listed(list.unwrap_or_default());
        // A scope that may only have been renamed is kept, if a refusal can still be mended.
        let may_be_renamed = !self.scope_picks_api() && scope::has_unknown(&asked, &granted);
        if may_be_renamed || !asked.iter().any(|it| scope::has(&granted, it)) {
            return asked;
        }
        scope::kept(&asked, &granted, tokens.field("id_token").is_some())
    }

    /// If so, a refresh with no scope could bring a token for every audience (G13).
    fn scope_picks_api(&self) -> bool {
        let mut params = self.audiences.iter().flat_map(|audience| &audience.params);
        self.further_scopes().next().is_some() || params.any(|(name, _)| name == "scope")
    }

    fn is_refresh(&self) -> bool {
        self.grant.grant_type() == Some("refresh_token")
            && self.values("grant_type").all(|name| name == "refresh_token")
    }

    fn further_scopes(&self) -> impl Iterator<Item = &str> {
        self.audiences.iter().flat_map(|audience| &audience.scopes).map(String::as_str)
    }
}
