//! A file store that several clients share. Each client stands for a process.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use serde_json::Value;
use tokenkeeper_suite::Place;

use crate::rig::*;

pub struct Host {
    pub rig: Rig,
    pub path: PathBuf,
    pub folder: tempfile::TempDir,
}

impl Host {
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self { rig: Rig::new(), path: folder.path().join("a/b/tokens.json"), folder }
    }

    /// A host on which a process has signed in and exited.
    pub fn signed_in() -> Self {
        let host = Self::new();
        host.start().keeper().sign_in_blocking(host.rig.server.sign_in()).unwrap();
        host
    }

    pub fn options(&self) -> Options {
        let store = Some(Place::File(self.path.clone()));
        let mut options = Options { store, ..self.rig.options(self.rig.provider()) };
        (options.policy.save_patience, options.policy.retry_delay) =
            (Duration::ZERO, Duration::from_secs(1));
        options
    }

    pub fn start(&self) -> AnyClient {
        self.options().build(Kind::Ureq).unwrap()
    }

    pub fn record(&self) -> Value {
        serde_json::from_slice(&fs::read(&self.path).unwrap()).unwrap()
    }
}
