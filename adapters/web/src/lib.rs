//! A store that browser tabs share: one tab refreshes, and the others wait and take its token.
//!
//! Give `WebStore::new("my-app")?` to the client builder's `store`. It uses Web Locks, IndexedDB
//! and a BroadcastChannel, and exists only on wasm. docs/browser.md says what the browser decides
//! for us, and what keeping a refresh token in a page exposes.

#![cfg(target_family = "wasm")]
#![forbid(unsafe_code)]

mod database;
mod js;
mod lock;

pub use lock::WebLock;
use tokenkeeper::store::{Store, Watcher};
use tokenkeeper::{Error, ErrorKind};
use wasm_bindgen::{JsCast, closure::Closure};
use web_sys::{BroadcastChannel, MessageEvent};

/// Keeps the record in IndexedDB, under a Web Lock, and tells other tabs of each save at once.
///
/// localStorage would not do: a read under the lock need not see the last holder's write.
#[derive(Clone, Debug)]
pub struct WebStore {
    name: String,
}

impl WebStore {
    /// Tabs and workers of one origin that give the same `name` share a sign-in.
    ///
    /// # Errors
    ///
    /// [`Misconfigured`](ErrorKind::Misconfigured) if the browser lacks something that tabs need
    /// in order to take turns. Pages that are not served over HTTPS or from localhost do.
    pub fn new(name: impl Into<String>) -> Result<Self, Error> {
        let needs: [(&str, &[&str]); 3] = [
            ("Web Locks", &["navigator", "locks"]),
            ("IndexedDB", &["indexedDB"]),
            ("BroadcastChannel", &["BroadcastChannel"]),
        ];
        if let Some((missing, _)) = needs.into_iter().find(|(_, path)| js::global(path).is_err()) {
            let message = format!(
                "this page has no {missing}, so tabs could not share a refresh; serve it over \
                 HTTPS or from localhost, in a current browser"
            );
            return Err(Error::new(ErrorKind::Misconfigured, message));
        }
        Ok(Self { name: name.into() })
    }

    /// Names the record, its lock and its channel.
    fn name(&self, key: &str) -> String {
        format!("tokenkeeper:{}:{key}", self.name)
    }
}

impl Store for WebStore {
    type Lock = WebLock;

    async fn lock(&self, key: &str) -> Result<WebLock, Error> {
        WebLock::take(self.name(key)).await.map_err(js::error)
    }

    async fn load(&self, key: &str, _limit: usize) -> Result<Option<Vec<u8>>, Error> {
        database::load(&self.name(key)).await.map_err(js::error)
    }

    async fn save(
        &self,
        lock: &mut WebLock,
        previous: Option<&[u8]>,
        record: &[u8],
    ) -> Result<(), Error> {
        database::replace(&lock.name, previous, Some(record)).await.map_err(js::error)?;
        // The save stands even if nobody can be told; they will find it at their next renewal.
        if let Ok(channel) = BroadcastChannel::new(&lock.name) {
            let _ = channel.post_message(&"saved".into());
            channel.close();
        }
        Ok(())
    }

    async fn keep_damaged(&self, lock: &mut WebLock, bytes: Option<&[u8]>) -> Result<(), Error> {
        let name = format!("{}:damaged", lock.name);
        let earlier = database::load(&name).await.map_err(js::error)?;
        database::replace(&name, earlier.as_deref(), bytes).await.map_err(js::error)
    }

    fn describe(&self, key: &str) -> String {
        format!("IndexedDB record {}", self.name(key))
    }

    fn watch(&self, key: &str, changed: Watcher) {
        let Ok(channel) = BroadcastChannel::new(&self.name(key)) else { return };
        let listener = Closure::<dyn Fn(MessageEvent)>::new(move |message: MessageEvent| {
            if !changed()
                && let Some(channel) = message.target()
            {
                channel.unchecked_into::<BroadcastChannel>().close();
            }
        });
        channel.set_onmessage(Some(listener.into_js_value().unchecked_ref()));
    }
}
