//! The one connection, and its repair.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use redis::{Client, Cmd, Connection, FromRedisValue, RedisError, RedisResult};
use tokenkeeper::{Error, ErrorKind};

const TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct SharedConnection {
    client: Client,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    connection: Option<Connection>,
    outage: Option<(Instant, Error)>,
}

/// Every script is safe to run twice, which lets [`SharedConnection::run`] repeat it.
pub(crate) fn script(source: &str, keys: &[String]) -> Cmd {
    let mut command = redis::cmd("EVAL");
    command.arg(source).arg(keys.len()).arg(keys);
    command
}

impl SharedConnection {
    pub(crate) fn new(client: Client) -> Self {
        Self { client, state: Mutex::default() }
    }

    /// Host and port, without the password.
    pub(crate) fn address(&self) -> String {
        self.client.get_connection_info().addr().to_string()
    }

    /// Blocks until `command` is answered or times out.
    pub(crate) fn run<R: FromRedisValue>(&self, command: &Cmd) -> Result<R, Error> {
        let queued = Instant::now();
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        // Those who queued behind a timeout share it, or a thousand accounts would take turns.
        if let Some((_, error)) = state.outage.as_ref().filter(|(at, _)| *at > queued) {
            return Err(error.clone());
        }
        let query =
            |mut connection| command.query(&mut connection).map(|reply| (reply, connection));
        // A kept connection may be dead, or lead to a server that has become a replica. If a NAT
        // has forgotten it, the only sign is silence.
        let result = match state.connection.take().map(query) {
            Some(Ok(answered)) => Ok(answered),
            Some(Err(_)) | None => self.connect().and_then(query),
        };
        let (reply, connection) = result.map_err(|cause: RedisError| {
            let error = Error::from_cause(ErrorKind::Store, &cause);
            state.outage = cause.is_timeout().then(|| (Instant::now(), error.clone()));
            error
        })?;
        state.connection = Some(connection);
        Ok(reply)
    }

    fn connect(&self) -> RedisResult<Connection> {
        #[cfg(feature = "tls")]
        if matches!(self.client.get_connection_info().addr(), redis::ConnectionAddr::TcpTls { .. })
        {
            // redis takes the process's default, and rustls panics rather than choose between two.
            // If the program has made its choice, this changes nothing.
            let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        }
        let connection = self.client.get_connection_with_timeout(TIMEOUT)?;
        connection.set_read_timeout(Some(TIMEOUT))?;
        connection.set_write_timeout(Some(TIMEOUT))?;
        Ok(connection)
    }
}
