//! The default for token calls: a pool of their own, so that they never take a connection that a
//! caller's runtime drives. It exists only while it is in use, and so does its runtime.

use std::sync::{Arc, Mutex, PoisonError, Weak};

use tokenkeeper::transport::{Assembly, TokenSender};

use crate::call::send_token_request;
use crate::client::build;
use crate::{KeeperError, platform};

pub(crate) fn configure(assembly: Assembly) -> Assembly {
    #[cfg(not(target_family = "wasm"))]
    let assembly = assembly.default_runtime(tokenkeeper::runtime::Tokio::while_needed());
    assembly
}

pub(crate) fn sender() -> TokenSender {
    let last = Mutex::new(Weak::new());
    TokenSender::new(move |request| {
        let client = client(&mut last.lock().unwrap_or_else(PoisonError::into_inner));
        async {
            let client = client?;
            send_token_request(reqwest::Client::clone(&client), request).await
        }
    })
}

fn client(last: &mut Weak<reqwest::Client>) -> Result<Arc<reqwest::Client>, KeeperError> {
    if let Some(client) = last.upgrade() {
        return Ok(client);
    }
    let client = Arc::new(build(platform::default_http())?);
    *last = Arc::downgrade(&client);
    #[cfg(not(target_family = "wasm"))]
    tokio::spawn(keep_while_used(Arc::clone(&client)));
    Ok(client)
}

/// Ends at the first check that finds no call under way.
#[cfg(not(target_family = "wasm"))]
async fn keep_while_used(client: Arc<reqwest::Client>) {
    use tokenkeeper::runtime::{Runtime, Tokio};

    const CHECK: std::time::Duration = std::time::Duration::from_secs(5);
    loop {
        Tokio.sleep_until(Tokio.now().after(CHECK).monotonic()).await;
        if Arc::strong_count(&client) == 1 {
            return;
        }
    }
}
