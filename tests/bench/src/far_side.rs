//! The token endpoint, and a millisecond of network before each store. They run in a process of
//! their own, so that their processor time is not counted as ours.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{sync::mpsc, thread};

use crate::endpoint::Endpoint;

const ONE_WAY: Duration = Duration::from_micros(500);

pub struct FarSide {
    pub endpoint: String,
    pub redis: String,
    pub postgres: String,
    child: Child,
}

impl FarSide {
    pub fn start() -> Self {
        let mut command = Command::new(std::env::current_exe().expect("our own path"));
        let command = command.arg("far-side").stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().expect("it starts");
        let mut lines = BufReader::new(child.stdout.take().expect("piped")).lines();
        let mut line = || lines.next().and_then(Result::ok).expect("run this with tests/run bench");
        Self { endpoint: line(), redis: line(), postgres: line(), child }
    }
}

impl Drop for FarSide {
    fn drop(&mut self) {
        // This closes its input first.
        let _ = self.child.wait();
    }
}

pub fn serve() {
    let endpoint = Endpoint::start(200);
    println!("{}", endpoint.site.url("/token"));
    println!("redis://127.0.0.1:{}", delayed("REDIS_PORT"));
    println!("postgres://app@127.0.0.1:{}/postgres", delayed("POSTGRES_PORT"));
    let _ = io::copy(&mut io::stdin(), &mut io::sink());
}

/// A port that leads to the one in this variable.
fn delayed(variable: &str) -> u16 {
    let port: u16 = std::env::var(variable).ok().and_then(|it| it.parse().ok()).expect(variable);
    let listener = TcpListener::bind("127.0.0.1:0").expect("a port");
    let address = listener.local_addr().expect("it is bound");
    thread::spawn(move || -> io::Result<()> {
        for client in listener.incoming() {
            let (client, server) = (client?, TcpStream::connect(("127.0.0.1", port))?);
            carry(client.try_clone()?, server.try_clone()?)?;
            carry(server, client)?;
        }
        Ok(())
    });
    address.port()
}

fn carry(mut from: TcpStream, mut to: TcpStream) -> io::Result<()> {
    to.set_nodelay(true)?;
    let (wire, arrivals) = mpsc::channel();
    thread::spawn(move || {
        let mut buffer = vec![0; 1 << 18];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            let _ = wire.send((Instant::now() + ONE_WAY, buffer[..count].to_vec()));
        }
    });
    thread::spawn(move || {
        for (due, bytes) in arrivals {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            to.write_all(&bytes)?;
        }
        to.shutdown(Shutdown::Both)
    });
    Ok(())
}
