//! What only a real process meets: a freeze, and another user.

use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::sync::{Barrier, Mutex, mpsc};
use std::time::Duration;

use serde_json::json;

use crate::oidc::{Oidc, assert_served};
use crate::process::Process;
use crate::relay::Relay;

#[test]
#[ignore = "needs Node, and takes over a minute; tests/run real"]
fn a_process_that_is_stopped_for_65_seconds_reads_the_reply_that_came() {
    let oidc = Oidc::start(3600);
    let clients = ["reqwest", "ureq", "middleware", "tower"];
    let signed_in = Barrier::new(clients.len());
    let run = |client| {
        let ((arrived, has_arrived), (stopped, has_stopped)) = (mpsc::channel(), mpsc::channel());
        let has_stopped = Mutex::new(has_stopped);
        let relay = Relay::new(&oidc, move |_| {
            let _ = arrived.send(());
            let _ = has_stopped.lock().unwrap().recv();
        });
        let mut process = relay.start(client, oidc.config(client, None));
        process.sign_in(&oidc.post("mint"));
        if signed_in.wait().is_leader() {
            oidc.kill_access_tokens();
        }
        signed_in.wait();
        process.say(oidc.burst(1));
        has_arrived.recv().unwrap();
        process.signal("STOP");
        std::thread::sleep(Duration::from_millis(200));
        stopped.send(()).unwrap();
        drop(stopped);
        std::thread::sleep(Duration::from_secs(65));
        process.signal("CONT");
        assert_served(&process.json(), 1);
    };
    std::thread::scope(|scope| clients.map(|client| drop(scope.spawn(move || run(client)))));
    assert_eq!(oidc.refreshes_and_replays(), (4, 0));
}

/// Every file and folder below `folder`, as its name, owner and mode.
fn listing(folder: &Path) -> Vec<(String, u32, u32)> {
    let mut all = Vec::new();
    for entry in folder.read_dir().unwrap().map(Result::unwrap) {
        let found = entry.metadata().unwrap();
        all.push((entry.file_name().into_string().unwrap(), found.uid(), found.mode() & 0o777));
        all.extend(found.is_dir().then(|| listing(&entry.path())).into_iter().flatten());
    }
    all.sort();
    all
}

#[test]
#[ignore = "needs Node, and root or sudo; tests/run real"]
fn what_root_creates_stays_the_services() {
    let (oidc, folder) = (Oidc::start(3600), tempfile::tempdir().unwrap());
    let (program, home) = (folder.path().join("interop"), folder.path().join("home"));
    std::fs::set_permissions(&folder, PermissionsExt::from_mode(0o755)).unwrap();
    std::fs::copy(env!("CARGO_BIN_EXE_interop"), &program).unwrap();
    std::fs::create_dir(&home).unwrap();
    let ours = home.metadata().unwrap().uid();
    let service = if ours == 0 { 54321 } else { ours };
    chown(&home, Some(service), None).unwrap();

    let record = home.join("a/b/tokens.json");
    let config = oidc.config("ureq", Some(&format!("file:{}", record.display()))).to_string();
    let as_service = || Process::start(Command::new(&program).arg(&config).uid(service));
    let as_root = || match ours {
        0 => Process::start(Command::new(&program).arg(&config)),
        _ => Process::start(Command::new("sudo").arg("-n").arg(&program).arg(&config)),
    };
    let refreshes = |mut process: Process| {
        oidc.kill_access_tokens();
        assert_served(&process.ask(oidc.burst(1)), 1);
        assert!(process.finish().success());
    };

    // Root makes the folders, the lock and the record; then replaces the record; then its damage.
    as_root().sign_in(&oidc.post("mint"));
    [as_service(), as_root(), as_service()].into_iter().for_each(refreshes);
    std::fs::write(&record, "oops").unwrap();
    as_root().sign_in(&oidc.post("mint"));
    refreshes(as_service());

    let names = ["a", "b", "tokens.json", "tokens.json.damaged", "tokens.json.lock"];
    let private = |name: &str| (name.into(), service, if name.len() == 1 { 0o700 } else { 0o600 });
    assert_eq!(listing(&home), names.map(private));
    assert_eq!(as_service().ask(json!({ "op": "sign_out" })), json!({ "ok": true }));
}
