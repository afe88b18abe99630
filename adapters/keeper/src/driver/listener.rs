//! An app's function that hears of each new token as that is saved.

use std::time::{Duration, SystemTime};
use std::{fmt, ops::Deref, sync::Arc};

use tokenkeeper_core::machine::Record;

use super::{Credential, Driver};
use crate::runtime::{BoxFuture, MaybeSend};
use crate::{Error, ErrorKind, Tokens};

pub(crate) type Heard = Result<(), Box<dyn std::error::Error + Send + Sync>>;
pub(crate) type Listener<T> = Arc<dyn Fn(NewToken<T>) -> BoxFuture<'static, Heard> + Send + Sync>;

pub(crate) fn boxed<T, F>(listen: impl Fn(NewToken<T>) -> F + Send + Sync + 'static) -> Listener<T>
where
    F: Future<Output = Heard> + MaybeSend + 'static,
{
    Arc::new(move |token| Box::pin(listen(token)))
}

/// What [`on_token`](crate::ClientBuilder::on_token) is given. It dereferences to `T`.
pub struct NewToken<T = Tokens> {
    credential: Arc<T>,
    expires_at: Option<Duration>,
    account: Option<Arc<str>>,
    audience: Option<String>,
}

impl<T> NewToken<T> {
    /// As for [`Token::expires_at`](crate::Token::expires_at).
    pub fn expires_at(&self) -> Option<SystemTime> {
        SystemTime::UNIX_EPOCH.checked_add(self.expires_at?)
    }

    /// The key, for a keeper from [`Accounts`](crate::Accounts).
    pub fn account(&self) -> Option<&str> {
        self.account.as_deref()
    }

    /// The name of the further [`Audience`](crate::Audience) that it is for. All audiences share the
    /// refresh token, so save that in any case.
    pub fn audience(&self) -> Option<&str> {
        self.audience.as_deref()
    }
}

impl<T: Credential> Driver<T> {
    /// Tells the app of `record`'s token if that is new. `heard` is the last that it has taken.
    pub(super) async fn tell_listener(
        &self,
        record: &Record<Arc<T>>,
        heard: &mut Option<Arc<T>>,
    ) -> Result<(), Error> {
        let Some((listen, credential)) = self.setup.listener().zip(record.credential.as_ref())
        else {
            return Ok(());
        };
        // With nothing unsaved, the save is only of a mark on a token that is known.
        if !self.status().unsaved || heard.as_ref().is_some_and(|it| Arc::ptr_eq(it, credential)) {
            return Ok(());
        }
        let token = NewToken {
            credential: Arc::clone(credential),
            expires_at: record.expires_at,
            account: self.name().cloned(),
            audience: self.audience_setup().name.clone(),
        };
        listen(token).await.map_err(|cause| {
            let error = Error::from_source(ErrorKind::Store, cause).at("on_token");
            (self.setup.credential.redact)(credential, error)
        })?;
        *heard = Some(Arc::clone(credential));
        Ok(())
    }
}

impl<T> Clone for NewToken<T> {
    fn clone(&self) -> Self {
        Self {
            credential: Arc::clone(&self.credential),
            expires_at: self.expires_at,
            account: self.account.clone(),
            audience: self.audience.clone(),
        }
    }
}

impl<T> Deref for NewToken<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.credential
    }
}

impl<T> fmt::Debug for NewToken<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NewToken").field("audience", &self.audience).finish_non_exhaustive()
    }
}
