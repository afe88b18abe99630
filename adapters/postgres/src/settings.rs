//! What libpq's options mean to tokio-postgres.

use std::{fmt, time::Duration};

use tokenkeeper::{Error, ErrorKind};
use tokio_postgres::Config;

use crate::tls::TlsOptions;
use crate::url::{self, Options};

/// tokio-postgres takes these as they are.
const PASSED_ON: [&str; 16] = [
    "user",
    "password",
    "dbname",
    "options",
    "application_name",
    "sslnegotiation",
    "connect_timeout",
    "tcp_user_timeout",
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "keepalives_retries",
    "target_session_attrs",
    "channel_binding",
    "load_balance_hosts",
    "sslmode",
];
/// These change nothing here: we exchange no text of the user's, and speak no GSSAPI.
const IGNORED: [&str; 5] =
    ["client_encoding", "sslcompression", "krbsrvname", "gsslib", "gssdelegation"];

#[derive(Clone, PartialEq)]
pub(crate) struct Settings {
    /// One for each host, so that each has its own time to answer.
    pub hosts: Vec<Config>,
    pub tls: TlsOptions,
    /// The first host and its port.
    address: String,
}

impl Settings {
    pub(crate) fn parse(url: &str) -> Result<Self, Error> {
        let options =
            url::parse(url).filter(|it| it.contains_key("host") || it.contains_key("hostaddr"));
        let mut options = options.ok_or_else(|| {
            misconfigured(
                "the PostgreSQL URL must be postgres://user[:password]@host[:port]/database, or \
                 pairs such as host=db user=app",
            )
        })?;
        let tls = TlsOptions::take(&mut options).map_err(misconfigured)?;
        tls.config().map_err(misconfigured)?;
        let hosts = take_hosts(&mut options)?;
        translate(&mut options);
        for (name, value) in &options {
            if !PASSED_ON.contains(&name.as_str()) || pair(name, value).parse::<Config>().is_err() {
                return Err(unsupported(name, options.get("password")));
            }
        }
        let shared = String::from_iter(options.iter().map(|(name, value)| pair(name, value)));
        let configs = hosts.iter().map(|host| config(&shared, host)).collect::<Result<_, _>>()?;
        let [host, address, port] = hosts.first().cloned().unwrap_or_default();
        let host = if host.is_empty() { address } else { host };
        let port = if port.is_empty() { "5432" } else { &port };
        Ok(Self { hosts: configs, tls, address: format!("{host}:{port}") })
    }
}

/// It has no password in it.
impl fmt::Display for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.address)
    }
}

/// Each host's name, address and port. Any of them may be empty.
fn take_hosts(options: &mut Options) -> Result<Vec<[String; 3]>, Error> {
    let lists = ["host", "hostaddr", "port"].map(|name| {
        Vec::from_iter(options.remove(name).unwrap_or_default().split(',').map(String::from))
    });
    let count = lists[0].len().max(lists[1].len());
    if lists.iter().any(|list| list.len() != 1 && list.len() != count) {
        return Err(misconfigured("host, hostaddr and port must list the same number of values"));
    }
    Ok((0..count)
        .map(|index| lists.each_ref().map(|list| list[index % list.len()].clone()))
        .collect())
}

/// Takes out what we already do, and renames what tokio-postgres knows by another name.
fn translate(options: &mut Options) {
    for (from, to) in [
        ("fallback_application_name", "application_name"),
        ("keepalives_count", "keepalives_retries"),
    ] {
        if let Some(value) = options.remove(from) {
            options.entry(to.into()).or_insert(value);
        }
    }
    if let Some(value) = options.get_mut("target_session_attrs").filter(|it| *it == "primary") {
        *value = "read-write".into();
    }
    options.retain(|name, value| match (name.as_str(), value.as_str()) {
        ("gssencmode", "disable" | "prefer") | ("sslcertmode", "allow") => false,
        ("replication", "0" | "false" | "off" | "no") | ("keepalives_retries", "0") => false,
        (name, _) => !IGNORED.contains(&name),
    });
}

fn config(shared: &str, [host, address, port]: &[String; 3]) -> Result<Config, Error> {
    // TLS needs some name, even where it checks none.
    let host = if host.is_empty() { address } else { host };
    let pairs = [("host", host), ("hostaddr", address), ("port", port)];
    let own = pairs.into_iter().filter(|it| !it.1.is_empty()).map(|(name, it)| pair(name, it));
    // The parser's own message could quote a password.
    let config = (String::from_iter(own) + shared).parse::<Config>();
    let mut config =
        config.map_err(|_| misconfigured("the PostgreSQL URL has a bad port or hostaddr"))?;
    if config.get_connect_timeout().is_none() {
        // So that a host that is down leaves time for the next.
        config.connect_timeout(Duration::from_secs(2));
    }
    Ok(config)
}

fn pair(name: &str, value: &str) -> String {
    format!("{name}='{}' ", value.replace('\\', "\\\\").replace('\'', "\\'"))
}

fn unsupported(name: &str, password: Option<&String>) -> Error {
    let may_be_secret = password.is_some_and(|password| password.contains(name))
        || !name.chars().all(|it| it.is_ascii_alphanumeric() || it == '_');
    let option =
        if may_be_secret { "one of its options".into() } else { format!("the option {name}") };
    misconfigured(format!(
        "in the PostgreSQL URL, {option} or its value is not supported; take it out"
    ))
}

fn misconfigured(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Misconfigured, message)
}
