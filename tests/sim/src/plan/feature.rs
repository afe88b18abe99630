//! All that a seed can choose: the parts of a set-up, the kinds of work, and the troubles.

use std::collections::{BTreeSet, btree_set};
use std::{iter::Copied, str::FromStr, sync::LazyLock};

macro_rules! features {
    ($($group:ident { $($(#[$doc:meta])* $name:ident $percent:literal,)* })*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Feature { $($($(#[$doc])* $name,)*)* }

        impl Feature {
            pub const ALL: &[Self] = &[$($(Self::$name,)*)*];

            pub fn group(self) -> Group {
                match self { $($(Self::$name)|* => Group::$group,)* }
            }

            /// How often a seed asks for it.
            pub(super) fn percent(self) -> u8 {
                match self { $($(Self::$name => $percent,)*)* }
            }
        }
    };
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Group {
    SetUp,
    Work,
    Trouble,
}

// With none of these, one keeper holds a single-use refresh token in memory, on default timings.
features! {
    SetUp {
        ClientCredentials 7,
        Cookies 7,
        /// The subject is a fixed token, and each process has another user's.
        TokenExchange 7,
        /// The subject comes from a keeper that users sign in to.
        SubjectKeeper 7,
        ReusableRefreshToken 8,
        /// The server takes a spent refresh token for ten seconds more.
        GraceWindow 10,
        /// Users grant only one of the two scopes.
        DeclinedScope 12,
        /// Processes ask for a further scope from their first restart on, and older sign-ins go on.
        AddedScope 10,
        ShortTokens 25,
        NoLifetime 8,
        /// The first sign-in is a refresh token in every process's configuration.
        Seed 6,
        Store 55,
        Lease 30,
        ShortLease 8,
        LongLease 10,
        Siblings 55,
        OwnFormat 15,
        NoBookkeeping 7,
        NoAccessToken 6,
        NoExpiry 6,
        /// The own format is a mere cache.
        Cache 6,
        /// The app hears of each new token.
        Listener 15,
        /// Each provider is looked up at its first use.
        LazyProvider 15,
        /// The app reads a callback itself, and hands in the code.
        OwnCode 8,
        Encryption 15,
        /// Processes get their key at their first restart.
        LateEncryption 5,
        /// They defer encryption until all have the key.
        DeferredEncryption 4,
        RefuseClear 4,
        MaxStaleness 15,
        Audiences 35,
        Dpop 15,
        Nonces 8,
        Issuer 25,
        Preset 10,
        /// The provider is made from the main API's URL, which names the issuer.
        Resource 12,
        /// No client is given, so each account registers one, and users sign in only by browser.
        Registered 10,
        Accounts 25,
        /// Each account has its own API, and one of three token endpoints.
        OwnProviders 14,
        /// There are 36 accounts, and not 3.
        Crowd 7,
        /// Only two accounts fit in memory.
        Eviction 6,
        FewSlots 10,
        /// Each process runs `keep_alive` in the background.
        KeepAliveTask 5,
        ShortTimings 20,
        LongTimings 20,
        WaitForEarlyRefresh 10,
        NoQuickRetries 10,
        /// Each message takes 1 to 4 ms, and not always 1.
        Jitter 60,
        /// Each process's wall clock is up to ten minutes off.
        ClocksDiffer 10,
    }
    Work {
        Request 100,
        /// Many requests at once, from every process and for every account.
        Burst 50,
        Redirect 30,
        OneShotBody 15,
        /// The API cuts the connection if the token is bad.
        Upload 10,
        /// The route refuses every token.
        RefusingRoute 12,
        Timeout 12,
        Cancel 12,
        Token 35,
        /// A token that has at least so long left.
        LastingToken 20,
        Refresh 60,
        SignIn 40,
        BrowserSignIn 20,
        /// The first refresh token of the present sign-in is handed in again.
        SignInAgain 12,
        /// A route demands a further scope, and the user signs in again if the library suggests it.
        StepUp 12,
        SignOut 30,
        Revoke 30,
        Reset 8,
        Purge 6,
        KeepAlive 14,
        List 6,
        Reload 15,
        Close 18,
        /// The process closes, and a new one starts.
        Restart 40,
    }
    Trouble {
        KillTokens 100,
        /// An administrator ends the user's grant.
        GrantRevoked 15,
        Outage 14,
        Throttle 12,
        LostReply 14,
        /// A reply has a new refresh token, and no access token.
        UnusableReply 6,
        Hang 14,
        SlowDiscovery 7,
        RefusedAudience 5,
        /// The token endpoint fails most accounts, and serves the rest.
        BrokenAccounts 10,
        /// The API rejects a good token.
        StrayRejection 8,
        NewNonce 4,
        StoreDown 12,
        StoreHangs 7,
        LostAck 9,
        SlowAck 12,
        /// The store fails every load of one record.
        UnreadableRecord 5,
        Damage 5,
        CacheDeleted 4,
        ListenerFails 6,
        ForeignRecord 4,
        /// Someone without the key writes a record in the clear.
        PlantedRecord 2,
        Crash 25,
        Freeze 14,
        /// The runtime drops every task that it was given.
        DeadTask 7,
        ClockJump 8,
        /// The process restarts with another key.
        WrongKey 4,
        /// The process restarts, and asks for a further scope.
        NewSettings 6,
        /// The process restarts with another user's refresh token in its configuration.
        NewSeed 2,
        /// A callback brings a code that another server has issued.
        MixUp 5,
        /// An account's provider is a preset for a host that a stranger has chosen.
        HostileHost 2,
        /// The issuer forgets every client that it has registered.
        ClientsForgotten 3,
        /// The resource names a new issuer, and takes no token of the old one, which stays up.
        IssuerMoves 3,
    }
}

use Feature::*;

/// No two features of one of these lists go together.
const ALTERNATIVES: &[&[Feature]] = &[
    &[ClientCredentials, Cookies, TokenExchange, SubjectKeeper],
    &[ReusableRefreshToken, GraceWindow],
    &[ShortTokens, NoLifetime],
    &[ShortLease, LongLease],
    &[LateEncryption, RefuseClear],
    &[Issuer, Preset, Resource],
    &[Seed, Accounts],
];

/// What means nothing to a grant that needs no sign-in.
const OF_SIGN_INS: &[Feature] = &[
    ReusableRefreshToken,
    GraceWindow,
    DeclinedScope,
    Seed,
    SignIn,
    BrowserSignIn,
    OwnCode,
    SignInAgain,
    StepUp,
    Registered,
    UnusableReply,
];

/// What means nothing to a session in cookies.
const OF_OAUTH: &[Feature] = &[
    DeclinedScope,
    AddedScope,
    Seed,
    OwnFormat,
    Audiences,
    Dpop,
    Issuer,
    Preset,
    Resource,
    StepUp,
    BrowserSignIn,
    SignInAgain,
    Revoke,
    NewSettings,
];

/// Every two features that can meet.
pub static PAIRS: LazyLock<Vec<[Feature; 2]>> = LazyLock::new(|| {
    let all = Feature::ALL.iter().flat_map(|a| Feature::ALL.iter().map(|b| [*a, *b]));
    let can_meet = |[a, b]: &[Feature; 2]| {
        a < b && Features::default().with(*a).and_then(|it| it.with(*b)).is_some()
    };
    all.filter(can_meet).collect()
});

impl Feature {
    fn needs(self) -> &'static [Self] {
        match self {
            Seed | Lease | OwnFormat | Encryption | NewSettings => &[Store],
            StoreDown | StoreHangs | LostAck | SlowAck | UnreadableRecord => &[Store],
            Damage | ForeignRecord | MaxStaleness => &[Store],
            DeferredEncryption => &[LateEncryption],
            Purge => &[Accounts, MaxStaleness],
            ShortLease | LongLease => &[Lease],
            NoBookkeeping | NoAccessToken | NoExpiry | Cache => &[OwnFormat],
            CacheDeleted => &[Cache],
            ListenerFails => &[Listener],
            LateEncryption | RefuseClear | WrongKey => &[Encryption],
            PlantedRecord => &[RefuseClear],
            Nonces => &[Dpop],
            NewNonce => &[Nonces],
            OwnProviders | Crowd | Eviction | FewSlots | KeepAliveTask => &[Accounts],
            KeepAlive | List | BrokenAccounts => &[Accounts],
            HostileHost => &[OwnProviders],
            SlowDiscovery => &[Issuer],
            RefusedAudience => &[Audiences],
            NewSeed => &[Seed],
            Registered => &[Resource],
            ClientsForgotten | IssuerMoves => &[Registered],
            MixUp | OwnCode => &[BrowserSignIn],
            _ => &[],
        }
    }

    fn rules_out(self) -> &'static [Self] {
        match self {
            ClientCredentials | TokenExchange => OF_SIGN_INS,
            Cookies => OF_OAUTH,
            SubjectKeeper => &[Seed, Resource, StepUp],
            Registered => &[Seed, SignInAgain],
            OwnFormat => &[ForeignRecord, Resource],
            // With no refresh token either, the file would hold nothing.
            NoAccessToken => &[ClientCredentials, TokenExchange, SubjectKeeper],
            _ => &[],
        }
    }

    fn conflicts_with(self, other: Self) -> bool {
        let are_alternatives = |list: &&[Self]| list.contains(&self) && list.contains(&other);
        (self != other && ALTERNATIVES.iter().any(are_alternatives))
            || self.rules_out().contains(&other)
            || other.rules_out().contains(&self)
    }
}

impl FromStr for Feature {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let found = Self::ALL.iter().find(|feature| format!("{feature:?}") == name);
        found.copied().ok_or_else(|| format!("there is no feature {name:?}"))
    }
}

/// Features that go together, each with all that it needs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Features(BTreeSet<Feature>);

impl Features {
    pub fn has(&self, feature: Feature) -> bool {
        self.0.contains(&feature)
    }

    pub fn iter(&self) -> Copied<btree_set::Iter<'_, Feature>> {
        self.0.iter().copied()
    }

    /// `None` if it does not go with the rest.
    pub fn with(&self, feature: Feature) -> Option<Self> {
        let mut all = self.clone();
        all.0.insert(feature);
        while let Some(needed) = all.iter().find_map(|it| all.lacks(it)) {
            all.0.insert(needed);
        }
        let mut added = all.0.difference(&self.0);
        let conflicts = added.any(|new| all.iter().any(|other| new.conflicts_with(other)));
        (!conflicts).then_some(all)
    }

    /// Whatever needs it goes too.
    pub fn without(&self, feature: Feature) -> Self {
        let mut rest = self.clone();
        rest.0.remove(&feature);
        while let Some(orphan) = rest.iter().find(|it| rest.lacks(*it).is_some()) {
            rest.0.remove(&orphan);
        }
        rest
    }

    /// Whether the keeper under test buys its tokens, and has no refresh token.
    pub fn is_self_service(&self) -> bool {
        [ClientCredentials, TokenExchange, SubjectKeeper].into_iter().any(|it| self.has(it))
    }

    /// Whether users sign in, to that keeper or to its subject.
    pub fn has_users(&self) -> bool {
        !self.has(ClientCredentials) && !self.has(TokenExchange)
    }

    fn lacks(&self, feature: Feature) -> Option<Feature> {
        // Otherwise nothing on the wire would say which account a token is bought for.
        let provider = (feature == Accounts && self.is_self_service()).then_some(OwnProviders);
        feature.needs().iter().copied().chain(provider).find(|needed| !self.has(*needed))
    }
}
