//! Requests to a resource that may need no sign-in, and the challenges that say otherwise.

use std::sync::Arc;

use http::{HeaderMap, StatusCode};
use tokenkeeper_core::wire::Flow;

use super::Call;
use crate::driver::Driver;
use crate::driver::waiting::token_to_send;
use crate::{Error, ErrorKind, Keeper, Reply, Token, Tokens};

/// The token for a request. `None` if it goes out bare.
pub(super) async fn token_if_any(
    driver: &Arc<Driver<Tokens>>,
    is_replayable: bool,
) -> Result<Option<Token<Tokens>>, Error> {
    let exchanger = driver.setup.exchanger.as_ref().filter(|it| it.protocol.resource().is_some());
    let Some(exchanger) = exchanger.filter(|_| driver.audience_setup().name.is_none()) else {
        return token_to_send(driver).await.map(Some);
    };
    let is_asked = || exchanger.learned.demands(driver.account_name()).wants_token();
    if driver.setup.self_service && is_replayable && driver.credential().is_none() && !is_asked() {
        return Ok(None);
    }
    match token_to_send(driver).await {
        // A user whose sign-in has died must hear of it, and not get a stranger's view of the data.
        Err(error)
            if error.kind() == ErrorKind::NeedsReauth
                && (driver.credential().is_none() || is_exhausted(driver)) =>
        {
            Ok(None)
        }
        token => token.map(Some),
    }
}

/// Notes what the reply demands. Returns whether that is a token, and one is worth asking for.
#[inline]
pub(super) fn heed(
    driver: &Driver<Tokens>,
    flow: &Flow<'_>,
    call: &impl Call,
    reply: &Reply<'_>,
) -> bool {
    let exchanger =
        driver.setup.exchanger.as_ref().filter(|it| it.may_heed(reply) && flow.is_at_api());
    exchanger.is_some_and(|it| {
        it.heed(driver.account_name(), call.head(), call.body_size(), reply)
            && !is_exhausted(driver)
    })
}

/// Whether the caller gets the resource's reply in place of `error`, since sign-ins have not helped.
pub(super) fn withholds(driver: &Driver<Tokens>, error: &Error) -> bool {
    let is_resource =
        driver.setup.exchanger.as_ref().is_some_and(|it| it.protocol.resource().is_some());
    is_resource && error.kind() == ErrorKind::NeedsReauth && is_exhausted(driver)
}

/// After a sign-out there is no token for the API to refuse, and the user has to hear of that.
fn is_exhausted(driver: &Driver<Tokens>) -> bool {
    let now = driver.runtime().now();
    let exchanger = driver.setup.exchanger.as_ref().filter(|_| driver.credential().is_some());
    let learned = exchanger.map(|it| &it.learned);
    learned.and_then(|it| it.recall(driver.account_name(), |it| it.demands.is_exhausted(now)))
        == Some(true)
}

/// # Step-up
impl Keeper {
    /// Whether a new sign-in may cure this reply, which a client of this keeper has just delivered. That
    /// is so after `insufficient_scope` (RFC 6750) and `insufficient_user_authentication` (RFC 9470).
    ///
    /// This keeper's next sign-in then asks for what the API has demanded, and for the old scopes too. The
    /// present one works until that has succeeded. After three that did not help, the answer is no.
    pub fn sign_in_may_help(&self, status: StatusCode, headers: &HeaderMap) -> bool {
        let Some(exchanger) = &self.driver().setup.exchanger else { return false };
        let reply = Reply::new(status, headers, &[]);
        let now = self.driver.runtime().now();
        let suggests = exchanger.learned.recall(self.driver.account_name(), |memory| {
            memory.demands.suggests_sign_in(&exchanger.protocol, &reply, now)
        });
        // Another process may have stepped up already, which the next request should profit from.
        suggests.filter(|it| *it).inspect(|_| self.reload()).is_some()
    }
}
