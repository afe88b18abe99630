use super::RecordFault;

/// What the machine must know of an error, beyond its kind.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Cause {
    /// A vague refusal. It is about the grant if an exchange may have spent that.
    PerhapsSpent,
    /// The sign-in cannot be renewed, but no server has refused it.
    NothingToPresent,
    /// The endpoint is working, and turned down this one call.
    OneCall,
    /// The endpoint itself failed in the middle of the call, as status 500 says.
    #[cfg(feature = "http")]
    Crashed,
    /// Too many calls, whether for this account or for all.
    RateLimit,
    /// The user has not yet approved a device's sign-in.
    #[cfg(feature = "sign-in")]
    Pending,
    /// The same, and the server wants fewer polls.
    #[cfg(feature = "sign-in")]
    SlowDown,
    /// The server wants PKCE in a device's request for its codes.
    #[cfg(feature = "sign-in")]
    PkceRequired,
    /// The server does not take the call's `scope`.
    ScopeRefused,
    /// A secret could not be fetched, so no call was made.
    NotSent,
    /// The fetched secrets are those that failed last time, so no call was made.
    Unchanged,
    Record(RecordFault),
    /// Damage that has left nothing at all, and so no token either.
    BlankRecord,
    /// Damage in what may be the only copy of something, which only the user may have replaced.
    PreciousRecord(RecordFault),
}

/// What an error means if the same settings have brought a token before.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
#[cfg_attr(not(feature = "http"), expect(dead_code))]
pub(crate) enum IfProven {
    /// A refusal with no reason is then more likely about the grant than about the client.
    GrantMayBeDead,
    /// A secret's source that fails is then more likely offline than set up wrongly.
    Outage,
}
