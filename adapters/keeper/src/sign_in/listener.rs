//! The loopback listener that a browser comes back to (RFC 8252, section 7.3).
//!
//! No socket ever blocks, so no visitor can hold it up, and dropping it frees the port at once.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, TcpListener, TcpStream};
use std::time::Duration;

use tokenkeeper_core::wire::sign_in::Landing;
use tokenkeeper_core::wire::{Url, is_loopback_host};

use crate::runtime::Delay;
use crate::{Error, ErrorKind};

/// It works with any runtime or none, and a person does not notice this much.
const POLL: Duration = Duration::from_millis(10);
/// How long a browser that does not read its page can hold up the sign-in.
const PAGE_PATIENCE: Duration = Duration::from_secs(2);
/// Past this, the oldest connection is closed.
const MAX_CONNECTIONS: usize = 64;

pub(super) struct LoopbackListener {
    sockets: Vec<TcpListener>,
    redirect_uri: String,
    path: String,
    connections: VecDeque<(TcpStream, Vec<u8>)>,
}

/// A browser that waits for its page.
pub(super) struct Visitor(TcpStream);

impl LoopbackListener {
    pub(super) fn bind(redirect_uri: &str) -> Result<Self, Error> {
        let is_local =
            |url: &Url| url.scheme() == "http" && url.host_str().is_some_and(is_loopback_host);
        let url = Url::parse(redirect_uri).ok().filter(is_local).ok_or_else(|| {
            let message = "the redirect URI must be http://127.0.0.1:PORT/…, or on localhost or \
                           [::1]; for any other, use begin_web_sign_in";
            Error::new(ErrorKind::Misconfigured, message)
        })?;
        let address = url.host_str().and_then(|it| it.trim_matches(['[', ']']).parse().ok());
        let wanted = url.port().unwrap_or(80);
        let failed = |cause| {
            let message = format!("cannot listen on port {wanted} for the sign-in: {cause}");
            Error::new(ErrorKind::Transient, message)
        };
        let first =
            listen(address.unwrap_or(Ipv4Addr::LOCALHOST.into()), wanted).map_err(failed)?;
        let port = first.local_addr().map_err(failed)?.port();
        // A browser may take `localhost` for either address.
        let second = address.is_none().then(|| listen(Ipv6Addr::LOCALHOST.into(), port).ok());
        let before_port = format!("{}:", url.host_str().unwrap_or_default());
        Ok(Self {
            sockets: [first].into_iter().chain(second.flatten()).collect(),
            // Servers compare it as text, so nothing else is changed.
            redirect_uri: redirect_uri.replacen(
                &format!("{before_port}{wanted}"),
                &format!("{before_port}{port}"),
                1,
            ),
            path: url.path().into(),
            connections: VecDeque::new(),
        })
    }

    pub(super) fn redirect_uri(&self) -> &str {
        &self.redirect_uri
    }

    /// The next request for the redirect's path, with its query.
    pub(super) async fn next(&mut self) -> (String, Visitor) {
        loop {
            self.accept();
            for _ in 0..self.connections.len() {
                if let Some(callback) = self.read_one() {
                    return callback;
                }
            }
            Delay::new(POLL).await;
        }
    }

    /// Takes only so many that each is read once before it can be pushed out.
    fn accept(&mut self) {
        for socket in &self.sockets {
            for stream in socket.incoming().map_while(Result::ok).take(MAX_CONNECTIONS / 2) {
                self.connections
                    .extend(stream.set_nonblocking(true).map(|()| (stream, Vec::new())));
            }
        }
        self.connections.drain(..self.connections.len().saturating_sub(MAX_CONNECTIONS));
    }

    fn read_one(&mut self) -> Option<(String, Visitor)> {
        let (mut stream, mut received) = self.connections.pop_front()?;
        let mut chunk = [0; 16 << 10];
        let known = received.len();
        match stream.read(&mut chunk) {
            Ok(count @ 1..) => received.extend(&chunk[..count]),
            Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {}
            Ok(0) | Err(_) => return None,
        }
        let has_news = received.len() > known;
        match if has_news { Landing::read(&received, &self.path) } else { Landing::Incomplete } {
            Landing::Incomplete => self.connections.push_back((stream, received)),
            Landing::Stray => Visitor(stream).send(Landing::NOT_FOUND),
            Landing::Callback(target) => return Some((target.into(), Visitor(stream))),
        }
        None
    }
}

impl Visitor {
    pub(super) fn tell(self, result: &Result<(), Error>) {
        self.send(&Landing::page(result));
    }

    /// Sends a reply of any size, for as long as the browser takes it.
    pub(super) async fn show(mut self, mut reply: &[u8]) {
        let mut patience = PAGE_PATIENCE;
        while !reply.is_empty() && !patience.is_zero() {
            match self.0.write(reply) {
                Ok(count @ 1..) => reply = &reply[count..],
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {
                    Delay::new(POLL).await;
                    patience = patience.saturating_sub(POLL);
                }
                Ok(0) | Err(_) => return,
            }
        }
    }

    /// Our own page fits in the socket's buffer, and a browser that has gone needs none.
    fn send(mut self, reply: &str) {
        let _ = self.0.write_all(reply.as_bytes());
    }
}

fn listen(address: IpAddr, port: u16) -> io::Result<TcpListener> {
    let socket = TcpListener::bind((address, port))?;
    socket.set_nonblocking(true).map(|()| socket)
}
