//! One server, and the connection to it.

use std::time::Duration;

use redis::{Client, Cmd, Connection, ConnectionAddr, FromRedisValue, RedisResult, Value};

pub(crate) const TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Node {
    client: Client,
    timeout: Duration,
    connection: Option<Connection>,
}

impl Node {
    pub(crate) fn new(client: Client, timeout: Duration) -> Self {
        Self { client, timeout, connection: None }
    }

    /// The same credentials and TLS settings at another address.
    pub(crate) fn sibling(client: &Client, new_host: &str, new_port: u16) -> RedisResult<Self> {
        let info = client.get_connection_info().clone();
        let mut address = info.addr().clone();
        if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } =
            &mut address
        {
            (*host, *port) = (new_host.into(), new_port);
        }
        Ok(Self::new(Client::open(info.set_addr(address))?, TIMEOUT))
    }

    pub(crate) fn address(&self) -> Option<(&str, u16)> {
        address(&self.client)
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.connection.is_some()
    }

    pub(crate) fn disconnect(&mut self) {
        self.connection = None;
    }

    /// Sends `count` commands at once. A server's error is one of the replies. After any other,
    /// the connection is dropped.
    pub(crate) fn send(&mut self, commands: &[u8], count: usize) -> RedisResult<Vec<Value>> {
        let mut connection = self.connection.take().map_or_else(|| self.connect(), Ok)?;
        connection.send_packed_command(commands)?;
        let replies = (0..count).map(|_| connection.recv_response()).collect::<Result<_, _>>()?;
        self.connection = Some(connection);
        Ok(replies)
    }

    pub(crate) fn query<R: FromRedisValue>(&mut self, command: &Cmd) -> RedisResult<R> {
        let was_connected = self.is_connected();
        let mut send = || self.send(&command.get_packed_command(), 1);
        let mut replies =
            send().or_else(|cause| if was_connected { send() } else { Err(cause) })?;
        Ok(R::from_redis_value(replies.pop().unwrap_or(Value::Nil).extract_error()?)?)
    }

    fn connect(&self) -> RedisResult<Connection> {
        #[cfg(feature = "tls")]
        if matches!(self.client.get_connection_info().addr(), ConnectionAddr::TcpTls { .. }) {
            // redis takes the process's default, and rustls panics rather than choose between two.
            // If the program has made its choice, this changes nothing.
            let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        }
        let connection = self.client.get_connection_with_timeout(self.timeout)?;
        connection.set_read_timeout(Some(self.timeout))?;
        connection.set_write_timeout(Some(self.timeout))?;
        Ok(connection)
    }
}

/// The host and port; `None` for a Unix socket.
pub(crate) fn address(client: &Client) -> Option<(&str, u16)> {
    match client.get_connection_info().addr() {
        ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } => {
            Some((host, *port))
        }
        _ => None,
    }
}
