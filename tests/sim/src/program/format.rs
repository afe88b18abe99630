//! An app's own format, which may have no room for some of what we would keep.

use serde_json::{Value, json};
use tokenkeeper::Tokens;
use tokenkeeper::store::{OwnFormat, Saved};

use crate::plan::{Feature, Plan};

pub(super) fn own(plan: &Plan) -> OwnFormat {
    let [has_bookkeeping, has_access_token, has_expiry] =
        [Feature::NoBookkeeping, Feature::NoAccessToken, Feature::NoExpiry].map(|it| !plan.has(it));
    let format = OwnFormat::new(
        |bytes| {
            let file: Value = serde_json::from_slice(bytes)?;
            let auth = &file["auth"];
            let mut saved =
                Saved::new(match (&auth["access_token"], auth["refresh_token"].as_str()) {
                    (Value::Null, refresh) => refresh.map(Tokens::from_refresh_token),
                    _ => Some(Tokens::from_response(auth)?),
                });
            saved.bookkeeping = file["tokenkeeper"].as_str().map(String::from);
            Ok(saved)
        },
        move |_, saved| {
            let auth = saved.tokens.as_ref().map(|tokens| {
                json!({
                    "access_token": tokens.access_token().filter(|_| has_access_token),
                    "refresh_token": tokens.refresh_token(),
                    "expires_at": saved.expires_at.filter(|_| has_expiry).map(|at| at.as_secs()),
                })
            });
            let bookkeeping = saved.bookkeeping.as_ref().filter(|_| has_bookkeeping);
            Ok(json!({ "auth": auth, "tokenkeeper": bookkeeping }).to_string().into())
        },
    );
    if plan.has(Feature::Cache) { format.cache() } else { format }
}
