//! Which URLs a stranger's server may have us call.
//!
//! Only the URL is judged. Where a name resolves is out of our sight.

use std::net::{Ipv4Addr, Ipv6Addr};

use url::{Host, Url};

use crate::Error;
use crate::error::misconfigured;
use crate::wire::provider::server::Server;
use crate::wire::text::origin::parse_trusted;

/// Names that no public DNS answers for.
const PRIVATE_SUFFIXES: [&str; 6] =
    [".localhost", ".local", ".localdomain", ".internal", ".lan", ".home.arpa"];

/// From the farthest to the nearest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Zone {
    Public,
    /// This machine, or its network.
    Private,
    /// Clouds keep their machines' credentials here.
    LinkLocal,
}

/// Parses a URL that a resource, or its issuer, has named. It may be no nearer than the resource is, or
/// than an issuer that the user has named, and is in the clear only if that is.
pub(super) fn parse_named(server: &Server, what: &str, text: &str) -> Result<Url, Error> {
    let url = parse_trusted(what, text, server.plain_http)?;
    let Some(resource) = &server.resource else { return Ok(url) };
    let expected = server.expected_issuer.as_ref().and_then(|it| Url::parse(it).ok());
    let trusted = || [&resource.url].into_iter().chain(&expected);
    if trusted().all(|it| zone(it) < zone(&url)) {
        return Err(misconfigured(format!(
            "{what} is at a private address, and the resource is not; if you trust that server, \
             name it with .expected_issuer(…)"
        )));
    }
    if url.scheme() == "http" && !server.plain_http && trusted().all(|it| it.scheme() != "http") {
        return Err(misconfigured(format!("{what} is plain HTTP, and the resource is not")));
    }
    Ok(url)
}

fn zone(url: &Url) -> Zone {
    match url.host() {
        Some(Host::Ipv4(address)) => zone_v4(address),
        Some(Host::Ipv6(address)) => zone_v6(address),
        Some(Host::Domain(name)) => match name.trim_end_matches('.') {
            "metadata.google.internal" | "metadata.goog" => Zone::LinkLocal,
            name if !name.contains('.') || PRIVATE_SUFFIXES.iter().any(|it| name.ends_with(it)) => {
                Zone::Private
            }
            _ => Zone::Public,
        },
        None => Zone::LinkLocal,
    }
}

/// By IANA's registry of special-purpose addresses (RFC 6890).
fn zone_v4(address: Ipv4Addr) -> Zone {
    match address.octets() {
        [169, 254, ..] => Zone::LinkLocal,
        [0 | 10 | 127 | 224.., ..]
        | [100, 64..=127, ..]
        | [172, 16..=31, ..]
        | [192, 168, ..]
        | [192, 0, 0, _]
        | [198, 18 | 19, ..] => Zone::Private,
        _ => Zone::Public,
    }
}

fn zone_v6(address: Ipv6Addr) -> Zone {
    match address.segments() {
        // These stand for an IPv4 address: mapped or compatible, by NAT64, and by 6to4.
        [0, 0, 0, 0, 0, 0 | 0xffff, high, low]
        | [0x64, 0xff9b, 0, 0, 0, 0, high, low]
        | [0x2002, high, low, ..] => zone_v4((u32::from(high) << 16 | u32::from(low)).into()),
        [0xfe80..=0xfebf, ..] | [0xfd00, 0xec2, ..] => Zone::LinkLocal,
        [0x2000..=0x3fff, ..] => Zone::Public,
        _ => Zone::Private,
    }
}
