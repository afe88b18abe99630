//! Opening a connection, and what all connections know of the server.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokenkeeper::runtime::{Runtime, Tokio, unblock};
use tokenkeeper::{Error, Secret};
use tokio::{task::AbortHandle, time::timeout};
use tokio_postgres::config::TargetSessionAttrs;
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::failure::{explain, failed};
use crate::settings::Settings;

/// For the last host that is tried, or for a password.
const TIMEOUT: Duration = Duration::from_secs(6);

pub(crate) struct Server {
    pub settings: Settings,
    pub password: Option<Secret>,
    /// From then on nothing is read from a standby. Until then the URL may be meant for reading.
    has_been_primary: AtomicBool,
    /// Rises when a connection fails. The others may then lead to a server that has been replaced.
    era: AtomicU64,
    /// The host that answered last, which is tried first.
    host: AtomicUsize,
}

pub(crate) struct Session {
    pub client: Client,
    tls: MakeRustlsConnect,
    era: u64,
    driver: AbortHandle,
}

impl Server {
    pub(crate) fn new(settings: Settings, password: Option<Secret>) -> Self {
        Self { settings, password, has_been_primary: false.into(), era: 0.into(), host: 0.into() }
    }

    pub(crate) fn has_been_primary(&self) -> bool {
        self.has_been_primary.load(Relaxed)
    }

    pub(crate) fn note_primary(&self) {
        self.has_been_primary.store(true, Relaxed);
    }

    pub(crate) fn is_current(&self, session: &Session) -> bool {
        session.era == self.era.load(Relaxed)
    }

    pub(crate) fn note_failure(&self, session: &Session) {
        self.era.fetch_max(session.era + 1, Relaxed);
    }

    pub(crate) async fn connect(&self, will_write: bool) -> Result<Session, Error> {
        let options = self.settings.tls.clone();
        let tls = MakeRustlsConnect::new(unblock(move || options.config().map_err(failed)).await?);
        let password = match &self.password {
            Some(secret) => {
                let password = timeout(TIMEOUT, secret.reveal(Tokio.now())).await;
                let password =
                    password.unwrap_or_else(|_| Err(failed("its source has not answered")));
                Some(password.map_err(|it| failed(format!("no password: {}", it.message())))?)
            }
            None => None,
        };
        let hosts = &self.settings.hosts;
        let order = hosts.iter().enumerate().cycle().skip(self.host.load(Relaxed));
        let mut failure = None;
        let mut was_refused = false;
        for (turn, (index, config)) in order.take(hosts.len()).enumerate() {
            let mut config = self.aimed(config, will_write);
            if let Some(password) = &password {
                config.password(password.as_str());
            }
            let own = config.get_connect_timeout().copied().unwrap_or_default();
            let span = if turn + 1 == hosts.len() { own.max(TIMEOUT) } else { own };
            let era = self.era.load(Relaxed);
            let error = match timeout(span, config.connect(tls.clone())).await {
                Ok(Ok((client, connection))) => {
                    self.host.store(index, Relaxed);
                    let driver = tokio::spawn(connection).abort_handle();
                    return Ok(Session { client, tls, era, driver });
                }
                Ok(Err(cause)) => {
                    was_refused |= cause.as_db_error().is_some();
                    explain(&cause)
                }
                Err(_) => failed(format!("no answer within {span:?}")),
            };
            failure.get_or_insert(error);
        }
        if let Some(password) = password.filter(|_| was_refused) {
            password.refused();
        }
        Err(failure.unwrap_or_else(|| failed("the URL names no host")))
    }

    /// Of several hosts, or several addresses of one, only the primary will do for a lock.
    fn aimed(&self, config: &Config, will_write: bool) -> Config {
        let mut config = config.clone();
        if (will_write || self.has_been_primary())
            && config.get_target_session_attrs() == TargetSessionAttrs::Any
        {
            config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        }
        config
    }
}

impl Session {
    /// A backend that waits for a lock does not notice that its client has gone.
    pub(crate) async fn cancel(&self) {
        let _ = self.client.cancel_token().cancel_query(self.tls.clone()).await;
    }
}

/// One that waits for a reply would otherwise keep its socket for ever.
impl Drop for Session {
    fn drop(&mut self) {
        self.driver.abort();
    }
}
