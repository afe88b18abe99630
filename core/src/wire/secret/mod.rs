//! Secrets that are fixed, fetched for each exchange, or made from others.

pub(super) mod revealed;
pub(super) mod vault;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::{fmt, pin::Pin};

use vault::Vault;

use crate::wire::text::encoding::tidy;
use crate::{Error, Moment};

/// A fetch under way. It is `Send`, except on wasm.
#[cfg(not(target_family = "wasm"))]
pub type Fetching = Pin<Box<dyn Future<Output = Result<Vec<u8>, Error>> + Send>>;
/// A fetch under way. It is `Send`, except on wasm.
#[cfg(target_family = "wasm")]
pub type Fetching = Pin<Box<dyn Future<Output = Result<Vec<u8>, Error>>>>;

type Derive = dyn Fn(&[String], Moment) -> Result<String, Error> + Send + Sync;
type Forget = dyn Fn(&str) + Send + Sync;
type AddFollower = dyn Fn(Weak<dyn Follower>) + Send + Sync;

/// A driver whose tokens are bought with those of another sign-in.
pub trait Follower: Send + Sync {
    /// That sign-in has ended, or another has begun. Send the machine
    /// [`Event::SubjectChanged`](crate::machine::Event::SubjectChanged).
    fn subject_changed(self: Arc<Self>);
}

/// A value of the token call that errors and logs never show.
///
/// Any string converts to one. `tokenkeeper::secret` makes those that are fetched anew for each
/// exchange, from a file, a command or a closure.
#[derive(Clone)]
#[must_use]
pub struct Secret(Kind);

#[derive(Clone)]
enum Kind {
    Fixed(String),
    Fetched(Arc<SecretSource>),
    Derived(Vec<Secret>, Arc<Derive>),
}

/// Where a [`Secret`] is fetched from for each exchange. It converts to one.
pub struct SecretSource {
    /// Several secrets may be made from one source, which is then fetched once.
    id: usize,
    label: String,
    fetch: Box<dyn Fn() -> Fetching + Send + Sync>,
    on_refusal: Option<Box<Forget>>,
    add_follower: Option<Box<AddFollower>>,
    may_be_offline: bool,
}

impl SecretSource {
    /// `fetch` gives the value as UTF-8 or UTF-16. `label` names it in errors.
    pub fn new(
        label: impl Into<String>,
        fetch: impl Fn() -> Fetching + Send + Sync + 'static,
    ) -> Self {
        static NEXT_ID: AtomicUsize = AtomicUsize::new(0);
        Self {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            label: label.into(),
            fetch: Box::new(fetch),
            on_refusal: None,
            add_follower: None,
            may_be_offline: false,
        }
    }

    /// For a value that comes from a cache: `forget` is called when a server may have refused it.
    #[must_use]
    pub fn on_refusal(self, forget: impl Fn() + Send + Sync + 'static) -> Self {
        self.on_refusal_of(move |_| forget())
    }

    /// The same, and `forget` gets the value, since the cache may have a newer one by then.
    #[must_use]
    pub fn on_refusal_of(self, forget: impl Fn(&str) + Send + Sync + 'static) -> Self {
        Self { on_refusal: Some(Box::new(forget)), ..self }
    }

    /// For a source that cannot tell an outage from a mistake: once it has brought a token, its
    /// failures are [`Transient`](crate::ErrorKind::Transient).
    #[must_use]
    pub fn may_be_offline(self) -> Self {
        Self { may_be_offline: true, ..self }
    }

    /// For a value that is the token of a sign-in: `add` is given each driver that buys tokens with
    /// it. Tell them all of a sign-in or sign-out, before `fetch` gives a token of the next.
    #[must_use]
    pub fn on_follow(self, add: impl Fn(Weak<dyn Follower>) + Send + Sync + 'static) -> Self {
        Self { add_follower: Some(Box::new(add)), ..self }
    }
}

impl Secret {
    /// This value in another form, such as inside a header or a body. Both forms are secret.
    pub fn map(self, convert: impl Fn(&str) -> String + Send + Sync + 'static) -> Self {
        Self::derived(vec![self], move |inputs, _| Ok(convert(&inputs.concat())))
    }

    /// A value that is made from `inputs` at the time of each exchange.
    pub(crate) fn derived(
        inputs: Vec<Self>,
        derive: impl Fn(&[String], Moment) -> Result<String, Error> + Send + Sync + 'static,
    ) -> Self {
        Self(Kind::Derived(inputs, Arc::new(derive)))
    }

    pub(crate) fn as_fixed(&self) -> Option<&str> {
        if let Kind::Fixed(text) = &self.0 { Some(text) } else { None }
    }

    /// What it is made from. A value that is not in `vault` goes by its label.
    pub(crate) fn parts<'a>(&'a self, vault: &'a Vault) -> Vec<&'a str> {
        match &self.0 {
            Kind::Fixed(text) => vec![tidy(text)],
            Kind::Fetched(source) => vec![vault.get(source).map_or(&source.label, tidy)],
            Kind::Derived(inputs, _) => inputs.iter().flat_map(|it| it.parts(vault)).collect(),
        }
    }

    /// Whether it is made from the token of a sign-in.
    pub(crate) fn has_sign_in(&self) -> bool {
        self.sources().iter().any(|source| source.add_follower.is_some())
    }

    pub(crate) fn add_follower(&self, follower: &Weak<dyn Follower>) {
        for add in self.sources().iter().filter_map(|source| source.add_follower.as_ref()) {
            add(Weak::clone(follower));
        }
    }

    fn sources(&self) -> Vec<&Arc<SecretSource>> {
        match &self.0 {
            Kind::Fixed(_) => Vec::new(),
            Kind::Fetched(source) => vec![source],
            Kind::Derived(inputs, _) => inputs.iter().flat_map(Self::sources).collect(),
        }
    }
}

impl<T: AsRef<str>> From<T> for Secret {
    fn from(text: T) -> Self {
        Self(Kind::Fixed(text.as_ref().into()))
    }
}

impl From<SecretSource> for Secret {
    fn from(source: SecretSource) -> Self {
        Self(Kind::Fetched(Arc::new(source)))
    }
}

// `PrivateKey` holds one, and is released as unwind safe. We keep no state beside its closures.
impl std::panic::UnwindSafe for Secret {}
impl std::panic::RefUnwindSafe for Secret {}

impl fmt::Debug for SecretSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SecretSource").field("label", &self.label).finish_non_exhaustive()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Secret").finish_non_exhaustive()
    }
}
