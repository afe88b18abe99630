//! Reading a token that came from a file, a command or our own key, and not from a server.

use std::time::Duration;

use http::{HeaderMap, StatusCode};

use crate::error::misconfigured;
use crate::wire::credential::layout::{ReplyLayout, TokenIn};
use crate::wire::credential::tokens::{CONTROL_CHARACTER, Tokens};
use crate::wire::text::reply::Reply;
use crate::{Error, Moment};

pub(crate) fn read(text: &str, layout: &ReplyLayout, now: Moment) -> Result<Tokens, Error> {
    let headers = HeaderMap::new();
    let mut layout = layout.clone();
    let mut tokens = Tokens::default();
    let reply = Reply::new(StatusCode::OK, &headers, text.as_bytes());
    let is_json = reply.text().starts_with(['{', '[']);
    if !is_json {
        layout.set_access(TokenIn::Body);
    }
    // It was made on this machine or by its clock, so an end in the past is no skew.
    let lifetime = tokens.merge(&layout, &reply).handed_in(true).counted_from(now.wall());
    tokens.set_lifetime(lifetime);
    let fault = match tokens.access_token() {
        None if !is_json => "it is neither JSON nor a token alone".into(),
        None if reply.fields().is_none() => "it is not a whole JSON object".into(),
        None => {
            let advice = layout
                .advice(&reply)
                .unwrap_or_else(|| "name its field with .reply_token(…)".into());
            format!("it has no string in {}; {advice}", layout.names()[0])
        }
        Some(_) if tokens.bearer().is_none() => CONTROL_CHARACTER.into(),
        Some(_) if lifetime.span == Some(Duration::ZERO) => "its token has expired".into(),
        Some(_) => return Ok(tokens),
    };
    Err(misconfigured(format!("the token's source cannot be used: {fault}")))
}
