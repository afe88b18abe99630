//! RFC 6749, section 4.3.

use crate::Error;
use crate::wire::exchange::builder::TokenRequestBuilder;
use crate::wire::exchange::grant::{Grant, Identity, Inputs};
use crate::wire::provider::Provider;
use crate::wire::text::encoding::{tidy, tidy_password};

struct Password {
    username: String,
    password: String,
}

impl Provider {
    /// Uses the `password` grant for every exchange. It needs no sign-in.
    pub fn password(self, username: impl AsRef<str>, password: impl AsRef<str>) -> Self {
        let (username, password) = (tidy(username.as_ref()), tidy_password(password.as_ref()));
        self.grant(Password { username: username.into(), password: password.into() })
    }
}

impl Grant for Password {
    fn grant_type(&self) -> Option<&str> {
        Some("password")
    }

    fn identity(&self) -> Option<Identity<'_>> {
        Some(Identity { grant: "password", subject: &self.username })
    }

    fn present(&self, request: &mut TokenRequestBuilder, inputs: &Inputs<'_>) -> Result<(), Error> {
        let suffix = &inputs.options.password_suffix;
        request.hide(&self.password);
        request.param("username", &self.username);
        request.secret_param("password", &format!("{}{suffix}", self.password));
        Ok(())
    }
}
