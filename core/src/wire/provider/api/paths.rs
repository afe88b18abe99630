//! The short way from a relative path to its URL. [`Api::resolve`] is the one that handles any path.

use std::mem;

use http::Uri;
use url::Url;

use super::Api;

impl Api {
    pub(crate) fn url_for(&self, path: &str) -> Option<Url> {
        let origin =
            self.origins.first().filter(|_| self.plain_base.is_some() && is_plain(path))?;
        match &*self.base_path {
            "" => origin.join(path).ok(),
            folder => origin.join(&[folder, path].concat()).ok(),
        }
    }

    #[inline]
    pub(crate) fn spell_out(&self, uri: &mut Uri) -> Option<()> {
        let origin =
            self.plain_base.as_ref().filter(|_| uri.scheme().is_none() && is_plain(uri.path()))?;
        if !self.base_path.is_empty() {
            *uri = [&self.base_path, uri.path_and_query()?.as_str()].concat().try_into().ok()?;
        }
        let mut parts = mem::take(uri).into_parts();
        parts.scheme = origin.scheme().cloned();
        parts.authority = origin.authority().cloned();
        *uri = Uri::from_parts(parts).ok()?;
        Some(())
    }

    pub(super) fn find_plain_base(&self) -> Option<Uri> {
        // A public route is matched against the path as its caller wrote it.
        let shifts_routes = !self.base_path.is_empty() && !self.settings.public_routes.is_empty();
        let is_fixed = !self.has_base_url_field() && !self.base_path.starts_with("//");
        self.origins.first().filter(|_| is_fixed && !shifts_routes)?.as_str().parse().ok()
    }
}

/// Whether it is a path that no parser could read as leading out of its base.
#[inline]
fn is_plain(path: &str) -> bool {
    let [b'/', rest @ ..] = path.as_bytes() else { return false };
    let mut last = b'/';
    for &byte in rest.iter().take_while(|byte| **byte != b'?') {
        if matches!((last, byte), (b'/', b'.' | b'/') | (_, b'%' | b'\\' | ..=b' ')) {
            return false;
        }
        last = byte;
    }
    true
}
