//! The only excuses that a checker has. Each quotes the docs, and a test looks for those words.

macro_rules! limits {
    ($($name:ident $page:literal $words:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Limit { $($name,)* }

        impl Limit {
            pub const ALL: &[Self] = &[$(Self::$name,)*];

            /// A page in `docs`, and what it says.
            pub fn source(self) -> (&'static str, &'static str) {
                match self { $(Self::$name => ($page, $words),)* }
            }
        }
    };
}

limits! {
    OwnResources "mcp.md" "each account's resource counts as a token endpoint of its own",
    LostLease "guarantees.md" "the lock is a [lease](stores.md#leases-and-failovers), which can be lost",
    LostReply "guarantees.md" "After a lost reply we cannot know whether the token is spent",
    Superseded "guarantees.md" "A sign-in or sign-out drops an exchange in flight",
    GivenUp "guarantees.md" "An exchange that has run for 60 s is given up",
    WithoutKey "encryption.md" "can also lose a refresh that it has under way",
    Crash "guarantees.md" "can lose a new token",
    FailingSave "guarantees.md" "If the save keeps failing, waiters get their token after 2 s all the same",
    FourthFreeze "guarantees.md" "gets its time again after three freezes, and not after a fourth",
    NothingToLose "guarantees.md" "with no store and no token yet has nothing to lose",
    Frozen "guarantees.md" "After the process has been frozen, waiters get 5 s more",
    WallClocks "guarantees.md" "only as well as their wall clocks agree",
    ReadBack "guarantees.md" "its expiry then goes by the wall clock alone",
    NothingToPresent "guarantees.md" "if there is no refresh token to send",
    OtherSettings "guarantees.md" "sign-in was made with other scopes",
    UnmarkedSeed "guarantees.md" "A seed that is refused leaves no mark in the store",
    LateRotation "guarantees.md" "that newer token is tried, and its refusal is announced too",
    KnownToken "sdks.md" "Handing in a token that the keeper already knows does not bring the file back",
    NotYetSeen "guarantees.md" "[goes on until it looks]",
    DamagedRecord "guarantees.md" "If the record is damaged",
    SlowReply "providers.md" "takes longer than the token's whole lifetime",
    SlowSubject "providers.md" "counts from when the keeper asked for the subject",
    NoBookkeeping "sdks.md" "Without `bookkeeping`, processes share the tokens and nothing else",
    UnconfirmedSignIn "sdks.md" "The store may take a sign-in without confirming it",
    FirstSave "fleets.md" "the store then looks just as if the save had failed",
    SeedForgotten "sdks.md" "A seed counts again after a restart, once the stored grant is refused or signed out",
    EmptiedFile "sdks.md" "saves a file with no token, and the others then buy theirs anew",
    OtherSubject "audiences.md" "its process may empty the store, whoever's token is there",
    PurgedCache "sdks.md" "`purge` does not reach other processes through a cache",
    ClientLookup "sdks.md" "A client's requests need the client's own provider, even for an account that has another",
    NoAccessToken "sdks.md" "Each process makes its own refresh, in turn",
    NoExpiry "sdks.md" "A token from the file is used until it is rejected",
    FurtherAudience "sdks.md" "holds only the main API's token",
    KeyGone "dpop.md" "Use it also if you get your first tokens elsewhere",
    MistimedProof "dpop.md" "sends the request once more, and goes by the second answer",
    NewSeed "stores.md" "A seed that is new to the record is then tried at once",
    HashesOnly "fleets.md" "passes over those that are known only by their hash",
    Queue "fleets.md" "A keep-alive that has queued for that long is tried again in the next round",
    Breaker "fleets.md" "breaker stops the calls altogether while the endpoint is failing",
    BareRefreshToken "fleets.md" "A bare refresh token counts as an older sign-in",
    Stale "stores.md" "calls fail once the store has been down for that long",
    StoreFailure "stores.md" "No refresh token is sent without the lock",
    EndedSignIn "stores.md" "A sign-in remembers the first refresh token that it has spent",
}
