use core::time::Duration;

/// The timings and limits that you can change. A builder's `policy` method starts from the defaults.
///
/// ```
/// let mut policy = tokenkeeper_core::Policy::default();
/// policy.wait_timeout = std::time::Duration::from_secs(5);
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Policy {
    /// How long before expiry a refresh starts: 5 min. It is cut to a quarter of the lifetime,
    /// so that short tokens are still reused, and jitter adds up to a fifth.
    pub refresh_margin: Duration,
    /// The lifetime of a token whose issuer states none. `None`: use it until it is rejected.
    pub assumed_lifetime: Option<Duration>,
    /// The least gap between early refreshes: 1 s. It doubles, up to `max_backoff`, while
    /// refreshes bring no later expiry, as when a server keeps returning the same token.
    pub min_refresh_gap: Duration,
    /// Whether the request that starts an early refresh waits for it: no. Turn it on in a program
    /// that ends with `process::exit`, which would cut a refresh in the background short.
    pub wait_for_early_refresh: bool,
    /// Further attempts after a transient failure, while callers wait or a reply was lost: 2.
    pub quick_retries: u32,
    /// The delay before the first quick retry or second try at a save: 100 ms. It doubles.
    pub retry_delay: Duration,
    /// How long calls fail fast after a first transient failure: 1 s. It doubles, with jitter.
    pub min_backoff: Duration,
    /// The longest backoff: 60 s.
    pub max_backoff: Duration,
    /// The longest `Retry-After` that is honoured: 1 h, so that one bad header cannot stop a
    /// client for good.
    pub max_retry_after: Duration,
    /// How long calls fail fast after a misconfiguration: 60 s. Also how long a keeper that has
    /// just started trusts a stored refusal before it tries the grant once more.
    pub misconfigured_backoff: Duration,
    /// How often such a backoff is interrupted to see whether a fetched secret has changed: 1 s.
    /// It doubles while each new value fails too.
    pub reread_interval: Duration,
    /// How long rejections cause no refresh after a refresh did not help: 1 s. It doubles.
    pub min_pause: Duration,
    /// The longest such pause: 30 s.
    pub max_pause: Duration,
    /// How long a caller waits for a token, a renewal for the store's lock, and a program that
    /// is ending for an exchange in flight: 30 s.
    pub wait_timeout: Duration,
    /// How long an exchange may take: 60 s. It outlasts its waiters, because a slow reply may
    /// hold the only copy of a rotated refresh token.
    pub exchange_timeout: Duration,
    /// How long a user has for a sign-in in a browser: 10 min. A device sign-in lasts as long as
    /// the server says.
    pub sign_in_timeout: Duration,
    /// How long one load, save or unlock may take: 10 s.
    pub store_timeout: Duration,
    /// How long a failing save holds up waiters: 2 s. The save is retried after that too.
    pub save_patience: Duration,
    /// The gap between looks for a new sign-in, and between tries at a failing store: 1 s.
    pub store_interval: Duration,
    /// How long a token is lent without a look in the store, so that a sign-out elsewhere is noticed
    /// in that time. `None`: until its next renewal.
    ///
    /// With a limit, calls fail once the store has been down for that long, and a record that has gone
    /// from the store is a sign-out.
    pub max_staleness: Option<Duration>,
    /// How many callers may wait for a token at once: 100,000.
    pub max_waiters: usize,
    /// How many exchanges a set of accounts has at one endpoint at once: 256, or 40 where each
    /// needs a thread. It drops by itself while the endpoint throttles.
    pub max_concurrent_exchanges: usize,
    /// By how many the accounts that an endpoint has failed must outnumber its successes, before
    /// all accounts spare it: 8.
    pub breaker_threshold: usize,
    /// The largest token reply or stored record, in bytes: 1 MiB.
    pub max_document: usize,
    /// How much of an API reply a detector may read, in bytes: 64 KiB.
    pub max_peek: usize,
    /// How many redirects a request follows: 10. With 0, the caller gets the redirect itself.
    pub max_redirects: u32,
}

impl Default for Policy {
    fn default() -> Self {
        let seconds = Duration::from_secs;
        Self {
            refresh_margin: seconds(300),
            assumed_lifetime: None,
            min_refresh_gap: seconds(1),
            wait_for_early_refresh: false,
            quick_retries: 2,
            retry_delay: Duration::from_millis(100),
            min_backoff: seconds(1),
            max_backoff: seconds(60),
            max_retry_after: seconds(3600),
            misconfigured_backoff: seconds(60),
            reread_interval: seconds(1),
            min_pause: seconds(1),
            max_pause: seconds(30),
            wait_timeout: seconds(30),
            exchange_timeout: seconds(60),
            sign_in_timeout: seconds(600),
            store_timeout: seconds(10),
            save_patience: seconds(2),
            store_interval: seconds(1),
            max_staleness: None,
            max_waiters: 100_000,
            max_concurrent_exchanges: 256,
            breaker_threshold: 8,
            max_document: 1 << 20,
            max_peek: 64 << 10,
            max_redirects: 10,
        }
    }
}
