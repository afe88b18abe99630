use super::lifetime::Claims;
use crate::wire::text::reply::Reply;

/// Where a reply has its tokens. Of several paths, the first that holds a string counts.
#[derive(Clone)]
pub(crate) struct ReplyLayout {
    access: Vec<String>,
    refresh: Vec<String>,
    lifetime: Option<String>,
}

impl Default for ReplyLayout {
    fn default() -> Self {
        Self {
            access: ["access_token", "accessToken", "token"].map(String::from).into(),
            refresh: ["refresh_token", "refreshToken"].map(String::from).into(),
            lifetime: None,
        }
    }
}

impl ReplyLayout {
    pub(crate) fn set_tokens(&mut self, access: String, refresh: String) {
        (self.access, self.refresh) = (vec![access], vec![refresh]);
    }

    pub(crate) fn set_lifetime(&mut self, path: String) {
        self.lifetime = Some(path);
    }

    /// What to call the access and refresh tokens' fields in a message.
    pub(crate) fn names(&self) -> [&str; 2] {
        [&self.access[0], &self.refresh[0]]
    }

    /// The access token and the refresh token.
    pub(crate) fn tokens(&self, reply: &Reply<'_>) -> [Option<String>; 2] {
        [&self.access, &self.refresh].map(|paths| paths.iter().find_map(|path| reply.string(path)))
    }

    /// The top-level fields that hold neither.
    pub(crate) fn other_fields(&self, reply: &Reply<'_>) -> Vec<(String, String)> {
        let paths = self.access.iter().chain(&self.refresh);
        let taken: Vec<_> =
            paths.filter_map(|it| it.trim_start_matches('/').split('/').next()).collect();
        let mut fields = reply.fields().unwrap_or_default();
        fields.retain(|(name, value)| !taken.contains(&&**name) && !value.is_empty());
        fields
    }

    /// What is said of the life of `token`, which is the one that will be sent.
    pub(crate) fn claims(&self, reply: &Reply<'_>, token: Option<&str>) -> Claims {
        let claims = Claims::read(reply, self.lifetime.as_deref(), token);
        let name = self.access[0].rsplit('/').next().unwrap_or_default().replace(['_', '-'], "");
        if name.eq_ignore_ascii_case("idtoken") { claims.of_id_token() } else { claims }
    }
}
