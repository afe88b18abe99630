//! Starts redis-server on a free port.

use std::net::TcpListener;
use std::process::Command;

use tokenkeeper_redis::redis;

use crate::process::Process;

pub struct Redis {
    pub port: u16,
    pub folder: tempfile::TempDir,
    arguments: Vec<String>,
    process: Option<Process>,
}

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

impl Redis {
    pub fn start(arguments: &[&str]) -> Self {
        let (folder, arguments) =
            (tempfile::tempdir().unwrap(), arguments.iter().map(|&it| it.into()).collect());
        let mut redis = Self { port: free_port(), folder, arguments, process: None };
        redis.restart();
        redis
    }

    /// It comes back with all that it had acknowledged.
    pub fn restart(&mut self) {
        let mut command = Command::new("redis-server");
        command.args(["--bind", "127.0.0.1", "--port", &self.port.to_string(), "--save", ""]);
        command
            .args(["--appendonly", "yes", "--appendfsync", "no", "--dir"])
            .arg(self.folder.path());
        let process = self.process.insert(Process::start(command.args(&self.arguments)));
        while !process.line().contains("Ready to accept connections") {}
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn signal(&self, name: &str) {
        self.process.as_ref().unwrap().signal(name);
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// False if it fails, too: a sentinel cuts off all clients of a server that it promotes.
    pub fn says(&self, words: &[&str], text: &str) -> bool {
        let connection = redis::Client::open(self.url()).and_then(|it| it.get_connection());
        let said =
            connection.and_then(|mut it| redis::cmd(words[0]).arg(&words[1..]).query(&mut it));
        said.is_ok_and(|said: String| said.contains(text))
    }

    pub fn run<R: redis::FromRedisValue>(&self, words: &[&str]) -> R {
        let mut connection = redis::Client::open(self.url()).unwrap().get_connection().unwrap();
        redis::cmd(words[0]).arg(&words[1..]).query(&mut connection).unwrap()
    }
}
