//! Starts PostgreSQL and PgBouncer on free ports.

use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use crate::process::{Process, eventually};
use crate::redis::free_port;

/// Neither server runs as root.
const NOBODY: u32 = 65_534;

pub struct Postgres {
    pub port: u16,
    process: Option<Process>,
    user: u32,
    pub folder: tempfile::TempDir,
}

impl Postgres {
    /// It offers TLS, with a certificate for `localhost` that is in `server.crt`.
    pub fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let ours = folder.path().metadata().unwrap().uid();
        let user = if ours == 0 { NOBODY } else { ours };
        chown(&folder, Some(user), None).unwrap();
        let mut it = Self { port: free_port(), process: None, user, folder };
        let made =
            it.command("initdb").args(["-D", ".", "-U", "app", "-A", "trust", "-N"]).output();
        assert!(made.expect("initdb; see tests/run setup").status.success());
        let certified = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
        it.write("server.crt", &certified.cert.pem());
        it.write("server.key", &certified.signing_key.serialize_pem());
        it.restart();
        it
    }

    /// A standby that follows this server.
    pub fn standby(&self) -> Self {
        let folder = tempfile::tempdir().unwrap();
        chown(&folder, Some(self.user), None).unwrap();
        std::fs::set_permissions(&folder, PermissionsExt::from_mode(0o700)).unwrap();
        let mut it = Self { port: free_port(), process: None, user: self.user, folder };
        let arguments = ["-D", ".", "-R", "-N", "-c", "fast", "-d", &self.url()];
        assert!(it.command("pg_basebackup").args(arguments).status().unwrap().success());
        it.restart();
        it
    }

    /// Restarts it with these settings, each as `name = value`.
    pub fn set(&mut self, settings: &[&str]) {
        settings.iter().for_each(|it| drop(self.run(&format!("ALTER SYSTEM SET {it}"))));
        self.restart();
    }

    /// Runs `sql` in a transaction, which stays open until the result is dropped.
    pub fn begin(&self, sql: &str) -> Process {
        let mut session = Process::start(Command::new("psql").args([&self.url(), "-XAtq"]));
        session.say(format!("BEGIN; {sql}; SELECT 'open';"));
        while session.line() != "open" {}
        session
    }

    /// It comes back with all that it had acknowledged.
    pub fn restart(&mut self) {
        self.crash();
        let mut command = self.command("postgres");
        command.args(["-D", ".", "-h", "127.0.0.1", "-k", "", "-l", "-p", &self.port.to_string()]);
        self.process = Some(Process::start(&mut command));
        wait_until_ready(self.port);
    }

    pub fn crash(&mut self) {
        if let Some(process) = self.process.take() {
            process.signal("QUIT");
            process.finish();
        }
    }

    pub fn url(&self) -> String {
        url(self.port)
    }

    pub fn run(&self, sql: &str) -> String {
        let done = Command::new("psql").args([&self.url(), "-XAtc", sql]).output().unwrap();
        assert!(done.status.success(), "{}", String::from_utf8_lossy(&done.stderr));
        String::from_utf8(done.stdout).unwrap().trim().into()
    }

    /// PgBouncer in this mode, with two connections to the server; and its URL.
    pub fn bouncer(&self, mode: &str) -> (Process, String) {
        let port = free_port();
        let settings = format!(
            "[databases]\npostgres = host=127.0.0.1 port={} user=app\n[pgbouncer]\n\
             listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n\
             pool_mode = {mode}\ndefault_pool_size = 2\nserver_login_retry = 1\n",
            self.port
        );
        self.write("bouncer.ini", &settings);
        let process = Process::start(self.command("pgbouncer").arg("bouncer.ini"));
        wait_until_ready(port);
        (process, url(port))
    }

    pub fn write(&self, name: &str, text: &str) {
        let path = self.folder.path().join(name);
        std::fs::write(&path, text).unwrap();
        std::fs::set_permissions(&path, PermissionsExt::from_mode(0o600)).unwrap();
        chown(path, Some(self.user), None).unwrap();
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.uid(self.user).current_dir(&self.folder).stderr(Stdio::null());
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.crash();
    }
}

fn url(port: u16) -> String {
    format!("postgres://app@127.0.0.1:{port}/postgres")
}

fn wait_until_ready(port: u16) {
    let probe = || Command::new("psql").args([&url(port), "-Xc", "SELECT"]).output().unwrap();
    eventually("PostgreSQL is ready", || probe().status.success());
}
