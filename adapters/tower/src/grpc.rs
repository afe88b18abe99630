//! What a gRPC client expects of its channel: a deadline that is kept, and errors as statuses.

use std::fmt::Write;
use std::time::Duration;

use tokenkeeper::http::header::CONTENT_TYPE;
use tokenkeeper::http::{HeaderMap, HeaderName, HeaderValue, Response};
use tokenkeeper::{Error, ErrorKind};

const TIMEOUT: HeaderName = HeaderName::from_static("grpc-timeout");
/// A timeout has eight digits at most, in one of these units.
const MAX_COUNT: u32 = 99_999_999;
const UNITS: [(char, Duration); 6] = [
    ('n', Duration::from_nanos(1)),
    ('u', Duration::from_micros(1)),
    ('m', Duration::from_millis(1)),
    ('S', Duration::from_secs(1)),
    ('M', Duration::from_secs(60)),
    ('H', Duration::from_secs(3600)),
];
const CANCELLED: u16 = 1;
const FAILED_PRECONDITION: u16 = 9;
const UNAVAILABLE: u16 = 14;
const UNAUTHENTICATED: u16 = 16;

/// The call's deadline passed while it waited for a token.
#[derive(Debug)]
pub(crate) struct TimedOut;

pub(crate) fn timeout(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(TIMEOUT)?.to_str().ok()?;
    let span = |(letter, unit): (char, Duration)| {
        unit.checked_mul(text.strip_suffix(letter)?.parse().ok()?)
    };
    UNITS.into_iter().find_map(span)
}

pub(crate) fn set_timeout(headers: &mut HeaderMap, left: Duration) {
    let text = |(letter, unit): (char, Duration)| {
        let count = left.as_nanos() / unit.as_nanos();
        (count <= MAX_COUNT.into()).then(|| format!("{count}{letter}"))
    };
    if let Some(value) = UNITS.into_iter().find_map(text).and_then(|text| text.parse().ok()) {
        headers.insert(TIMEOUT, value);
    }
}

/// The reply that stands for an error of ours. tonic would report the error itself as UNKNOWN.
pub(crate) fn reply_for(error: &(dyn std::error::Error + 'static)) -> Option<Response<()>> {
    let mut reply = Response::new(());
    let code = match error.downcast_ref::<Error>() {
        Some(error) => {
            reply.extensions_mut().insert(error.clone());
            match error.kind() {
                ErrorKind::NeedsReauth | ErrorKind::Misconfigured => UNAUTHENTICATED,
                ErrorKind::Usage => FAILED_PRECONDITION,
                _ => UNAVAILABLE,
            }
        }
        // This is what tonic makes of its own timeouts.
        None => error.is::<TimedOut>().then_some(CANCELLED)?,
    };
    let headers = reply.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    headers.insert("grpc-status", code.into());
    headers.insert("grpc-message", percent_encode(&error.to_string()).parse().ok()?);
    Some(reply)
}

fn percent_encode(text: &str) -> String {
    text.bytes().fold(String::new(), |mut encoded, byte| {
        let _ = match byte {
            b' '..=b'~' if byte != b'%' => encoded.write_char(byte.into()),
            _ => write!(encoded, "%{byte:02X}"),
        };
        encoded
    })
}

impl std::fmt::Display for TimedOut {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Timeout expired")
    }
}

impl std::error::Error for TimedOut {}
