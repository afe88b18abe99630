//! Stands between processes and the token endpoint.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, mpsc};

use serde_json::Value;
use tokenkeeper::http::Response;
use tokenkeeper_test::Loopback;

use crate::oidc::Oidc;
use crate::process::Process;

/// A process gives its name as its client secret, which a record is not bound to. The server is
/// not shown it.
const NAME: &str = "client_secret";

pub struct Relay {
    site: Loopback,
    /// Held for the whole of each call.
    cut_off: Arc<Mutex<HashMap<String, Option<mpsc::SyncSender<()>>>>>,
}

impl Relay {
    /// Shows `watch` each new refresh token before the client has it.
    pub fn new(oidc: &Oidc, watch: impl Fn(Value) + Send + Sync + 'static) -> Self {
        let (agent, endpoint) = (oidc.agent.clone(), oidc.url("/token"));
        let cut_off = Arc::<Mutex<HashMap<String, Option<mpsc::SyncSender<()>>>>>::default();
        let theirs = cut_off.clone();
        let site = Loopback::serve(move |call| {
            let (name, form): (Vec<_>, Vec<_>) =
                form_urlencoded::parse(call.body()).partition(|(key, _)| key == NAME);
            let cut_off = theirs.lock().unwrap();
            if let Some(listener) = cut_off.get(&*name.first()?.1).cloned() {
                drop(cut_off);
                // The second send waits until the receiver is dropped.
                (0..2).try_for_each(|_| listener.as_ref()?.send(()).ok());
                return None;
            }
            let (parts, mut body) = agent.post(&endpoint).send_form(form).ok()?.into_parts();
            let body = body.read_to_vec().ok()?;
            watch(serde_json::from_slice::<Value>(&body).ok()?["refresh_token"].take());
            Response::builder().status(parts.status).body(body).ok()
        });
        Self { site: site.unwrap(), cut_off }
    }

    pub fn start(&self, name: &str, mut config: Value) -> Process {
        config["token_endpoint"] = self.site.url("/token").into();
        (config[NAME], config["auth_method"]) = (name.into(), "client_secret_post".into());
        Process::interop(&config)
    }

    /// A call outlives its killed sender. After this, each of `name`'s has been answered by the
    /// server or will never reach it.
    pub fn cut_off(&self, name: &str) {
        self.cut_off.lock().unwrap().insert(name.into(), None);
    }

    /// `name`'s next call hangs here, and the receiver hears of it.
    pub fn swallow(&self, name: &str) -> mpsc::Receiver<()> {
        let (sender, receiver) = mpsc::sync_channel(0);
        self.cut_off.lock().unwrap().insert(name.into(), Some(sender));
        receiver
    }
}
