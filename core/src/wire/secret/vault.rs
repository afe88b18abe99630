//! The values that were fetched for one exchange.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::sync::Arc;

use super::{Kind, Secret, SecretSource};
use crate::error::{Cause, IfProven, misconfigured};
use crate::wire::text::encoding::{decode, tidy, tidy_password};
use crate::wire::text::scrub::Secrets;
use crate::{Error, ErrorKind, Moment};

#[derive(Clone, Default)]
pub(crate) struct Vault(Vec<(Arc<SecretSource>, String)>);

impl Vault {
    /// Fetches each source of `secrets` once. `None` if they have none.
    ///
    /// `refused` is the fingerprint of what the last exchange failed with. If nothing has changed
    /// since, the error says so, and the machine goes back to its backoff.
    pub(crate) async fn fetch(
        secrets: Vec<&Secret>,
        refused: Option<u64>,
    ) -> Result<Option<Self>, Error> {
        let vault = Self::fill(secrets).await;
        let fingerprint = vault.as_ref().map_or_else(Error::fingerprint, Self::fingerprint);
        if fingerprint.is_some() && fingerprint == refused {
            return Err(misconfigured("the secrets have not changed").with_cause(Cause::Unchanged));
        }
        vault.map(|vault| Some(vault).filter(|vault| !vault.0.is_empty()))
    }

    /// Differs, but for chance, once any value does. It is never shown or stored.
    pub(crate) fn fingerprint(&self) -> Option<u64> {
        (!self.0.is_empty()).then(|| hash(Vec::from_iter(self.0.iter().map(|(_, value)| value))))
    }

    /// Marks a failure that other values might cure.
    pub(crate) fn blame(&self, error: Error) -> Error {
        if error.kind() != ErrorKind::Misconfigured {
            return error;
        }
        let is_about_something_else = matches!(
            error.field("error"),
            Some("invalid_client" | "unauthorized_client" | "unsupported_grant_type")
                | Some("invalid_scope" | "invalid_target")
        );
        if !is_about_something_else {
            self.forget();
        }
        if let Some(fingerprint) = self.fingerprint() {
            error.with_fingerprint(fingerprint)
        } else {
            error
        }
    }

    /// Tells each source that has a cache that its value may have been refused.
    pub(super) fn forget(&self) {
        for (source, value) in &self.0 {
            if let Some(forget) = &source.on_refusal {
                forget(value);
            }
        }
    }

    /// The value of `secret`, without what a file adds around it. All that it was made from is
    /// added to `hidden`.
    pub(crate) fn reveal(
        &self,
        secret: &Secret,
        now: Moment,
        hidden: &mut Secrets,
    ) -> Result<String, Error> {
        match &secret.0 {
            Kind::Fixed(text) => Ok(tidy_password(text).into()),
            Kind::Fetched(source) => self.get(source).map(String::from).ok_or_else(|| {
                let label = &source.label;
                misconfigured(format!("{label} has not been fetched; call fetch_secrets first"))
            }),
            Kind::Derived(inputs, derive) => {
                let inputs = inputs.iter().map(|input| self.reveal(input, now, hidden));
                let inputs = inputs.collect::<Result<Vec<String>, Error>>()?;
                inputs.iter().for_each(|input| hidden.add(tidy(input)));
                derive(&inputs, now)
            }
        }
    }

    async fn fill(secrets: Vec<&Secret>) -> Result<Self, Error> {
        let sources = Vec::from_iter(secrets.into_iter().flat_map(Secret::sources));
        let mut vault = Self::default();
        for source in sources {
            if vault.get(source).is_none() {
                let value = (source.fetch)().await.and_then(|bytes| text(&bytes));
                vault.0.push((Arc::clone(source), value.map_err(|it| not_fetched(source, it))?));
            }
        }
        Ok(vault)
    }

    pub(super) fn get(&self, source: &Arc<SecretSource>) -> Option<&str> {
        self.0.iter().find(|(known, _)| known.id == source.id).map(|(_, value)| &**value)
    }
}

fn text(bytes: &[u8]) -> Result<String, Error> {
    match decode(bytes) {
        None => Err(misconfigured("it is not UTF-8 or UTF-16 text")),
        Some(text) if tidy(&text).is_empty() => Err(misconfigured("it is empty")),
        Some(text) => Ok(tidy_password(&text).into()),
    }
}

/// Whatever its kind, this says nothing of the grant or of the endpoint.
fn not_fetched(source: &SecretSource, cause: Error) -> Error {
    let message = format!("{}: {}", source.label, cause.message());
    let error = cause.retold(message).with_cause(Cause::NotSent);
    let error = if source.may_be_offline { error.if_proven(IfProven::Outage) } else { error };
    match error.kind() {
        ErrorKind::Transient => error,
        _ => error.with_fingerprint(hash((cause.kind(), cause.message()))),
    }
}

fn hash(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(value)
}
