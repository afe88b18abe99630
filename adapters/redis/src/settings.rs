//! Where the servers are, and how to open a connection to one.

use std::net::SocketAddr;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::io::AsyncDNSResolver;
use redis::{AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo};
use redis::{ErrorKind, RedisError, RedisFuture, RedisResult};
use tokenkeeper::Secret;
use tokenkeeper::runtime::{Runtime, Tokio};

const PASSWORD_TIMEOUT: Duration = Duration::from_secs(8);

/// A host and a port.
pub(crate) type Address = (String, u16);

#[derive(Clone)]
pub(crate) struct Settings {
    pub topology: Topology,
    /// For the servers that have the data.
    pub login: Login,
    /// It has no password in it.
    pub description: String,
}

#[derive(Clone)]
pub(crate) enum Topology {
    Single,
    Sentinel { sentinels: Vec<Address>, login: Box<Login>, service: String },
    Cluster { seeds: Vec<Address> },
}

#[derive(Clone)]
pub(crate) struct Login {
    /// Its address is the first one in the URL.
    pub info: ConnectionInfo,
    pub password: Option<Secret>,
    /// The name that a certificate may have in place of its server's, if not the URL's first host.
    pub tls_name: Option<String>,
}

/// Sends a connection to this host, whatever name its certificate is checked for.
struct Detour(String);

#[cfg(feature = "tls")]
impl Settings {
    pub(crate) fn logins(&mut self) -> impl Iterator<Item = &mut Login> {
        let sentinels = match &mut self.topology {
            Topology::Sentinel { login, .. } => Some(&mut **login),
            _ => None,
        };
        sentinels.into_iter().chain([&mut self.login])
    }
}

impl Login {
    pub(crate) fn new(info: ConnectionInfo) -> Self {
        Self { info, password: None, tls_name: None }
    }

    /// The URL's first host and port; `None` for a Unix socket.
    pub(crate) fn address(&self) -> Option<Address> {
        match self.info.addr() {
            ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } => {
                Some((host.clone(), *port))
            }
            _ => None,
        }
    }

    /// With no `address`, it goes to the URL's. The connection gives each reply `patience`.
    pub(crate) async fn connect(
        &self,
        address: Option<&Address>,
        patience: Duration,
    ) -> RedisResult<MultiplexedConnection> {
        let Some(secret) = &self.password else {
            return self.connect_as(self.info.clone(), address, patience).await;
        };
        let no_password =
            |why: &str| RedisError::from((ErrorKind::Client, "no password", why.to_owned()));
        let password = tokio::time::timeout(PASSWORD_TIMEOUT, secret.reveal(Tokio.now())).await;
        let password = password.map_err(|_| no_password("its source has not answered"))?;
        let password = password.map_err(|error| no_password(error.message()))?;
        let settings = self.info.redis_settings().clone().set_password(password.as_str());
        let info = self.info.clone().set_redis_settings(settings);
        let connection = self.connect_as(info, address, patience).await;
        if connection.as_ref().is_err_and(|it| it.kind() == ErrorKind::AuthenticationFailed) {
            password.refused();
        }
        connection
    }

    /// Clusters and sentinels announce addresses, which a certificate seldom names. So one for the
    /// name that the user gave will do too.
    async fn connect_as(
        &self,
        info: ConnectionInfo,
        address: Option<&Address>,
        patience: Duration,
    ) -> RedisResult<MultiplexedConnection> {
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(patience))
            .set_response_timeout(Some(patience));
        let Some((first_host, first_port)) = self.address() else {
            return open(info, &config).await;
        };
        let (host, port) = address.map_or((&first_host, first_port), |(host, port)| (host, *port));
        let name = self.tls_name.as_ref().unwrap_or(&first_host);
        let has_other_name = name != host && matches!(info.addr(), ConnectionAddr::TcpTls { .. });
        match open(moved(&info, host, port), &config).await {
            Err(cause) if has_other_name && cause.is_io_error() && !cause.is_timeout() => {
                let config = config.set_dns_resolver(Detour(host.clone()));
                open(moved(&info, name, port), &config).await
            }
            connection => connection,
        }
    }
}

async fn open(
    info: ConnectionInfo,
    config: &AsyncConnectionConfig,
) -> RedisResult<MultiplexedConnection> {
    #[cfg(feature = "tls")]
    if matches!(info.addr(), ConnectionAddr::TcpTls { .. }) {
        // redis takes the process's default, and rustls panics rather than choose between two.
        // If the program has made its choice, this changes nothing.
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    }
    Client::open(info)?.get_multiplexed_async_connection_with_config(config).await
}

fn moved(info: &ConnectionInfo, new_host: &str, new_port: u16) -> ConnectionInfo {
    let mut address = info.addr().clone();
    if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } =
        &mut address
    {
        *host = new_host.into();
        *port = new_port;
    }
    info.clone().set_addr(address)
}

impl AsyncDNSResolver for Detour {
    fn resolve<'a, 'b: 'a>(
        &'a self,
        _: &'b str,
        port: u16,
    ) -> RedisFuture<'a, Box<dyn Iterator<Item = SocketAddr> + Send + 'a>> {
        Box::pin(async move { Ok(Box::new(tokio::net::lookup_host((&*self.0, port)).await?) as _) })
    }
}
