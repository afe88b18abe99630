//! The HTTP of a loopback listener (RFC 8252, section 7.3): one request in, and one page out.

use http::header::{
    CACHE_CONTROL, CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, REFERRER_POLICY, TRANSFER_ENCODING,
};
use http::{HeaderValue, Response};

use super::callback::MAX_BYTES;
use crate::{Error, ErrorKind};

/// What has arrived on one connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Landing<'a> {
    /// Too little to tell.
    Incomplete,
    /// Something else, which is answered with [`NOT_FOUND`](Self::NOT_FOUND).
    Stray,
    /// A GET of the redirect's path. This is its path and query.
    Callback(&'a str),
}

impl<'a> Landing<'a> {
    /// The whole reply to a stray request.
    pub const NOT_FOUND: &'static str =
        "HTTP/1.1 404 Not Found\r\ncontent-length: 0\r\nconnection: close\r\n\r\n";

    /// Reads the bytes so far. It waits for the whole head, since closing a connection with unread
    /// bytes would cut the page off. It never waits for more than 64 KiB.
    pub fn read(received: &'a [u8], path: &str) -> Self {
        let is_whole = |end: &[u8]| received.windows(end.len()).any(|window| window == end);
        if !is_whole(b"\n\r\n") && !is_whole(b"\n\n") && received.len() < MAX_BYTES {
            return Self::Incomplete;
        }
        let mut words = received.split(u8::is_ascii_whitespace).map(std::str::from_utf8);
        match (words.next(), words.next()) {
            (Some(Ok("GET")), Some(Ok(target))) if target.split('?').next() == Some(path) => {
                Self::Callback(target)
            }
            _ => Self::Stray,
        }
    }

    /// The whole reply that tells the user how the sign-in went.
    pub fn page(result: &Result<(), Error>) -> String {
        let (status, title, text) = match result {
            Ok(()) => ("200 OK", "You are signed in", "You can close this tab.".into()),
            Err(error) if error.kind() == ErrorKind::Usage => {
                ("400 Bad Request", "This did not sign you in", escape(error.message()))
            }
            Err(error) => ("400 Bad Request", "The sign-in failed", escape(error.message())),
        };
        let body = format!(
            "<!doctype html><html lang=en><meta charset=utf-8><title>{title}</title>\
             <meta name=viewport content=\"width=device-width\"><meta name=color-scheme content=\"light dark\">\
             <body style=\"font: 18px system-ui; max-width: 32em; margin: 20vh auto; padding: 0 1em\">\
             <h1>{title}</h1><p>{text}</p></html>\n"
        );
        format!(
            "HTTP/1.1 {status}\r\ncontent-type: text/html; charset=utf-8\r\ncontent-length: {}\r\n\
             content-security-policy: default-src 'none'; style-src 'unsafe-inline'\r\n\
             cache-control: no-store\r\nreferrer-policy: no-referrer\r\nconnection: close\r\n\r\n{body}",
            body.len()
        )
    }

    /// The whole reply for a page of the app's own. It is HTML unless it says otherwise, and the URL
    /// that has the code is neither cached nor passed on.
    pub fn own_page(page: Response<String>) -> Vec<u8> {
        let (mut head, body) = page.into_parts();
        let html = HeaderValue::from_static("text/html; charset=utf-8");
        head.headers.entry(CONTENT_TYPE).or_insert(html);
        head.headers.remove(TRANSFER_ENCODING);
        head.headers.insert(CONTENT_LENGTH, body.len().into());
        for (name, value) in
            [(CACHE_CONTROL, "no-store"), (REFERRER_POLICY, "no-referrer"), (CONNECTION, "close")]
        {
            head.headers.insert(name, HeaderValue::from_static(value));
        }
        let mut reply = format!("HTTP/1.1 {}\r\n", head.status).into_bytes();
        for (name, value) in &head.headers {
            reply.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
        }
        [&reply, &b"\r\n"[..], body.as_bytes()].concat()
    }
}

fn escape(text: &str) -> String {
    let entities = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")];
    entities
        .into_iter()
        .fold(text.into(), |text: String, (sign, entity)| text.replace(sign, entity))
}

/// A callback has the code in it.
impl std::fmt::Debug for Landing<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Incomplete => "Incomplete",
            Self::Stray => "Stray",
            Self::Callback(_) => "Callback",
        })
    }
}
