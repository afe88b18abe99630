//! A client's API, as an account with a provider of its own has it.

use url::Url;

use super::Api;
use crate::wire::text::origin::same_origin;

impl Api {
    /// What `account` sets counts, and what it leaves unset stays as it is here.
    pub(crate) fn for_account(&self, account: &Self) -> Self {
        let mut api = self.clone();
        let own = &account.settings;
        if own.base_url.is_some() || own.base_url_field.is_some() {
            api.replace_base(account);
        }
        // These exclude each other, so they go together.
        if own.token_prefix.is_some() || own.token_query.is_some() || own.dpop.is_some() {
            api.settings.token_header.clone_from(&own.token_header);
            api.settings.token_prefix.clone_from(&own.token_prefix);
            api.settings.token_query.clone_from(&own.token_query);
            api.settings.dpop.clone_from(&own.dpop);
        }
        if !account.url_prefixes.is_empty() {
            api.url_prefixes.clone_from(&account.url_prefixes);
        }
        api.replace_audiences(account);
        api.settings.extra_headers.extend(own.extra_headers.iter().cloned());
        api.settings.public_routes.extend(own.public_routes.iter().cloned());
        api.settings.rules.extend(&own.rules);
        api.placement = account.placement;
        api.attaches_alike_everywhere = api.settings.attaches_alike_everywhere(api.placement);
        api.plain_base = api.find_plain_base();
        api
    }

    /// Our base URL may be another customer's, so its origin loses every claim on the token.
    fn replace_base(&mut self, account: &Self) {
        if let Some(ours) = self.fixed_base().cloned() {
            self.origins.retain(|origin| *origin != ours);
            self.url_prefixes.retain(|prefix| !same_origin(prefix, &ours));
        }
        if let Some(theirs) = account.fixed_base() {
            self.origins.insert(0, theirs.clone());
            self.audiences.retain(|(origin, _)| origin != theirs);
        }
        self.base_path.clone_from(&account.base_path);
        self.settings.base_url_field.clone_from(&account.settings.base_url_field);
        self.plain_http = account.plain_http;
    }

    fn replace_audiences(&mut self, account: &Self) {
        for (origin, name) in &account.audiences {
            self.origins.retain(|ours| ours != origin);
            self.audiences.retain(|ours| ours.0 != *origin && ours.1 != *name);
        }
        self.audiences.extend(account.audiences.iter().cloned());
    }

    fn fixed_base(&self) -> Option<&Url> {
        self.settings.base_url.as_ref().and(self.origins.first())
    }
}
