//! Where the table is, and how to connect.

use std::{fmt, time::Duration};

use percent_encoding::percent_decode_str;
use tokenkeeper::{Error, ErrorKind};
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::tls::TlsOptions;

#[derive(Clone)]
pub(crate) struct Settings {
    config: Config,
    tls: MakeRustlsConnect,
    /// Quoted for SQL.
    table: String,
}

impl Settings {
    pub(crate) fn parse(url: &str) -> Result<Self, Error> {
        // tokio-postgres knows few of libpq's TLS options, so they are taken out first.
        let (base, query) = url.split_once('?').unwrap_or((url, ""));
        let mut options = TlsOptions::default();
        let mut mode = None;
        let mut others = Vec::new();
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let value = Some(percent_decode_str(value).decode_utf8_lossy().into_owned());
            match name {
                "sslmode" => mode = value,
                "sslrootcert" => options.roots = value,
                "sslcert" => options.certificate = value,
                "sslkey" => options.key = value,
                _ => others.push(pair),
            }
        }
        let is_url = ["postgres://", "postgresql://"].iter().any(|scheme| url.starts_with(scheme));
        // The parser's own message could quote a password.
        let config = format!("{base}?{}", others.join("&")).parse::<Config>().ok();
        let mut config = config.filter(|it| is_url && !it.get_hosts().is_empty()).ok_or_else(|| {
            misconfigured(
                "the PostgreSQL URL must be postgres://user[:password]@host[:port]/database, with \
                 only options that tokio-postgres knows",
            )
        })?;
        let (ssl_mode, verifies) = match mode.as_deref() {
            Some("disable") => (SslMode::Disable, false),
            None if options.roots.is_some() => (SslMode::Require, true),
            None | Some("allow" | "prefer") => (SslMode::Prefer, false),
            Some("require") => (SslMode::Require, options.roots.is_some()),
            Some("verify-ca" | "verify-full") => (SslMode::Require, true),
            Some(_) => {
                return Err(misconfigured(
                    "sslmode must be disable, prefer, require or verify-full",
                ));
            }
        };
        config.ssl_mode(ssl_mode);
        if config.get_connect_timeout().is_none() {
            // So that a host that is down leaves time for the next.
            config.connect_timeout(Duration::from_secs(2));
        }
        let tls = MakeRustlsConnect::new(options.config(verifies).map_err(misconfigured)?);
        Ok(Self { config, tls, table: quote("tokenkeeper") })
    }

    pub(crate) fn with_table(&self, table: &str) -> Self {
        Self { table: quote(table), ..self.clone() }
    }

    pub(crate) fn config(&self) -> &Config {
        &self.config
    }

    pub(crate) fn tls(&self) -> MakeRustlsConnect {
        self.tls.clone()
    }

    pub(crate) fn table(&self) -> &str {
        &self.table
    }
}

/// The table and the first host, with no password.
impl fmt::Display for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let host = match self.config.get_hosts().first() {
            Some(Host::Tcp(host)) => host,
            _ => "a local socket",
        };
        let port = self.config.get_ports().first().unwrap_or(&5432);
        write!(f, "the PostgreSQL table {} at {host}:{port}", self.table)
    }
}

fn quote(table: &str) -> String {
    let parts = table.splitn(2, '.').map(|part| format!("\"{}\"", part.replace('"', "\"\"")));
    Vec::from_iter(parts).join(".")
}

fn misconfigured(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Misconfigured, message)
}
