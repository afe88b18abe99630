//! The program that each process runs. It uses the library as the docs show, through public API alone.

mod format;
mod listener;
mod provider;
mod request;
mod work;

use std::time::Duration;

use tokenkeeper::runtime::Task;
use tokenkeeper::store::EncryptedStore;
use tokenkeeper::transport::{Session, TokenSender};
use tokenkeeper::{Accounts, Change, ClientBuilder, Error, Keeper, Provider, Tokens, secret};

use provider::{HOSTILE_ACCOUNT, Settings};
pub use provider::{LOOKUP, scopes};

use crate::history::{Life, News};
use crate::host::Host;
use crate::plan::Feature;
use crate::token::Api;
use crate::world::{Pair, ProcessRuntime, Store, World, account_name, encryption_key};

/// What `KeepAliveTask` gives as `max_idle`.
pub const MAX_IDLE: Duration = Duration::from_secs(3600);

#[derive(Clone)]
pub struct Program {
    runtime: ProcessRuntime,
    settings: Settings,
    /// Requests go through this.
    client: Client,
    /// Users sign in to this. It is the same, unless it is the subject of a token exchange.
    users: Client,
}

#[derive(Clone)]
struct Client {
    session: Session,
    accounts: Option<Accounts>,
}

impl Program {
    pub fn start(world: &World, life: usize) -> Result<Self, Error> {
        let runtime = ProcessRuntime { world: world.clone(), life };
        let settings = Settings::new(world, life);
        let subject = settings.has(Feature::SubjectKeeper).then(|| {
            let ours = settings.clone();
            Client::new(&runtime, &settings, move |account| ours.of_user(account), |it| it)
        });
        let subject = subject.transpose()?;
        let (ours, users) = (settings.clone(), subject.clone());
        let provider = move |account| match &users {
            Some(users) => {
                ours.of_api(account).token_exchange(secret::from_keeper(users.keeper(account)))
            }
            None => ours.of_api(account),
        };
        let client =
            Client::new(&runtime, &settings, provider, |it| with_store(it, &runtime, &settings))?;
        Ok(Self { users: subject.unwrap_or_else(|| client.clone()), runtime, settings, client })
    }

    /// What runs for as long as the process does.
    pub fn background(&self) -> Vec<Task> {
        let ProcessRuntime { world, life } = self.runtime.clone();
        let announce = move |account: usize, change: Change| {
            let mut state = world.state();
            state.show(format!("{change:?}"));
            if !matches!(change, Change::Refreshed | Change::Failed(_)) {
                let name = format!("{change:?}");
                let name = name.split('(').next().unwrap_or_default();
                state.note(|_| format!("p{life} announces {name} for account {account}"));
            }
            let at = state.stamp();
            state.history.news.push(News { life, account, at, change });
        };
        let listener: Task = match &self.users.accounts {
            Some(accounts) => {
                let mut changes = accounts.changes();
                Box::pin(async move {
                    while let Some((name, change)) = changes.recv().await {
                        announce(account_number(&name), change);
                    }
                })
            }
            None => {
                let mut changes = self.users.session.keeper().changes();
                Box::pin(async move {
                    while let Some(change) = changes.recv().await {
                        announce(0, change);
                    }
                })
            }
        };
        let kept_alive =
            self.users.accounts.iter().filter(|_| self.settings.has(Feature::KeepAliveTask));
        kept_alive
            .map(|accounts| Box::pin(accounts.keep_alive(MAX_IDLE)) as Task)
            .chain([listener])
            .collect()
    }

    pub fn reload(&self, account: usize) {
        self.client.keeper(account).reload();
    }

    fn world(&self) -> &World {
        &self.runtime.world
    }
}

impl Client {
    /// With providers for each account, the client itself has the first account's.
    fn new(
        runtime: &ProcessRuntime,
        settings: &Settings,
        provider: impl Fn(usize) -> Provider + Send + Sync + 'static,
        finish: impl FnOnce(ClientBuilder<Session>) -> ClientBuilder<Session>,
    ) -> Result<Self, Error> {
        let provider = provider::looked_up(runtime, settings, provider);
        let ProcessRuntime { world, life } = runtime.clone();
        let sender = TokenSender::new(move |call| world.send(life, None, call.request));
        let mut builder = Session::builder(provider(0), sender)
            .runtime(runtime.clone())
            .policy(|policy| *policy = settings.plan.policy());
        if !settings.has(Feature::OwnProviders) {
            builder = builder.origin(Host::Api(Api::Main).url(""));
        }
        let session = finish(builder).build()?;
        let capacity = if settings.has(Feature::Eviction) { 2 } else { 1000 };
        let accounts =
            settings.has(Feature::Accounts).then(|| match settings.has(Feature::OwnProviders) {
                true => session.keeper().accounts_with(capacity, move |name| match name {
                    HOSTILE_ACCOUNT => Ok(provider::hostile()),
                    name => Ok(provider(account_number(name))),
                }),
                false => session.keeper().accounts(capacity),
            });
        Ok(Self { session, accounts })
    }

    fn keeper(&self, account: usize) -> Keeper {
        match &self.accounts {
            Some(accounts) => accounts.get(&account_name(account)),
            None => self.session.keeper().clone(),
        }
    }

    async fn close(&self) -> Result<(), Error> {
        match &self.accounts {
            Some(accounts) => accounts.close().await,
            None => self.session.keeper().close().await,
        }
    }
}

fn with_store(
    mut builder: ClientBuilder<Session>,
    runtime: &ProcessRuntime,
    settings: &Settings,
) -> ClientBuilder<Session> {
    let (store, Life { key, seed, .. }) = (Store(runtime.clone()), settings.life);
    if let Some(token) = seed.and_then(|grant| Pair::first(grant).refresh) {
        builder = builder.seed(Tokens::from_refresh_token(token.text()));
    }
    if settings.has(Feature::Listener) {
        let runtime = runtime.clone();
        builder = builder.on_token(move |new| listener::save(runtime.clone(), new));
    }
    if settings.has(Feature::OwnFormat) {
        builder = builder.store_format(format::own(&settings.plan));
    }
    match encryption_key(key) {
        _ if !settings.has(Feature::Store) => builder,
        None => builder.store(store),
        Some(key) if settings.has(Feature::RefuseClear) => {
            builder.store(EncryptedStore::new(store, key).refuse_clear())
        }
        Some(key) if settings.life.defers_encryption => {
            builder.store(EncryptedStore::new(store, key).defer_encryption())
        }
        Some(key) => builder.store(EncryptedStore::new(store, key)),
    }
}

fn account_number(name: &str) -> usize {
    name.trim_start_matches(|it: char| !it.is_ascii_digit()).parse().unwrap_or(usize::MAX)
}
