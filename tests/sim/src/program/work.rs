//! Each kind of call that the program makes, with its entry in the history.

use futures_lite::future::or;
use tokenkeeper::{Accounts, Error, Keeper, Reply, Tokens};

use super::{HOSTILE_ACCOUNT, Program, account_number, request::Post};
use crate::history::{Call, Origin, Outcome, Route, Stamp, Way, Work};
use crate::host::Host;
use crate::plan::Feature;
use crate::token::{Api, DEMANDED_SCOPE, SECRET, Token};
use crate::world::{Pair, account_name};

const CALLBACK: &str = "https://app.test/callback";

impl Program {
    pub async fn perform(&self, account: usize, work: Work) -> Outcome {
        let (life, call) = (self.runtime.life, self.begin(account, work));
        let outcome = self.dispatch(call, account, work).await.unwrap_or_else(Outcome::Failed);
        let mut state = self.world().state();
        if let Outcome::Failed(error) = &outcome {
            state.show(format!("{error} {error:?}"));
        }
        state.note(|_| match &outcome {
            Outcome::Failed(error) => {
                format!("p{life} ends c{call}: {:?}: {}", error.kind(), error.message())
            }
            Outcome::Token(Some(token)) => format!("p{life} ends c{call}: {token}"),
            outcome => format!("p{life} ends c{call}: {outcome:?}"),
        });
        let ended = state.stamp();
        let call = &mut state.history.calls[call];
        (call.ended, call.outcome) = (ended, outcome.clone());
        outcome
    }

    /// A new user signs in.
    pub async fn sign_in(&self, account: usize, way: Way) -> Outcome {
        let grant = self.new_grant(account, Origin::SignIn);
        let has_own_login = !self.settings.has(Feature::Registered);
        let way = if way == Way::HandedIn && !has_own_login { Way::Browser } else { way };
        self.perform(account, Work::SignIn(grant, way)).await
    }

    pub async fn step_up(&self, account: usize) {
        // The keeper that has seen the challenge is the one that knows what to ask for.
        let _held = self.client.keeper(account);
        if let Outcome::MaySignIn =
            self.perform(account, Work::Request(Api::Main, Route::Demanding)).await
        {
            self.sign_in(account, Way::StepUp).await;
        }
    }

    /// The user's browser comes back from another server, with a code of that one's.
    pub async fn mix_up(&self, account: usize) {
        let grant = self.new_grant(account, Origin::Attacker);
        let _ = self.sign_in_by_browser(account, grant, Some(Host::Stranger)).await;
    }

    pub async fn use_hostile_account(&self) {
        let keeper = self.accounts().get(HOSTILE_ACCOUNT);
        let _ = keeper.sign_in(Tokens::from_refresh_token("theirs")).await;
        let _ = keeper.token().await;
        let _ = keeper.sign_out().await;
    }

    fn begin(&self, account: usize, work: Work) -> usize {
        let (life, mut state) = (self.runtime.life, self.world().state());
        let (call, began) = (state.history.calls.len(), state.stamp());
        state.note(|_| format!("p{life} begins c{call}: {work:?} for account {account}"));
        state.history.calls.push(Call {
            life,
            account,
            work,
            began,
            ended: Stamp::NEVER,
            outcome: Outcome::None,
        });
        call
    }

    async fn dispatch(&self, call: usize, account: usize, work: Work) -> Result<Outcome, Error> {
        let lent = |token: tokenkeeper::Token<Tokens>| {
            let text = token.access_token().or(token.cookie("access"));
            Outcome::Token(text.and_then(Token::find))
        };
        let user = || self.users.keeper(account);
        match work {
            Work::Request(api, route) => return self.request(call, account, api, route).await,
            Work::Token(api) => return self.keeper(account, api).await?.token().await.map(lent),
            Work::Lasting(api, span) => {
                return self.keeper(account, api).await?.token_lasting(span).await.map(lent);
            }
            Work::Refresh(api) => {
                return self.keeper(account, api).await?.refresh().await.map(lent);
            }
            Work::SignIn(grant, Way::Browser | Way::StepUp) => {
                self.sign_in_by_browser(account, grant, None).await?;
            }
            Work::SignIn(grant, Way::HandedIn) => {
                user().sign_in(self.log_in(account, grant).await?).await?
            }
            Work::SignIn(grant, Way::Again) => {
                let token = Token { grant, api: None, serial: 0 };
                user().sign_in(Tokens::from_refresh_token(token.text())).await?;
            }
            // The builder has it already.
            Work::SignIn(_, Way::Seed) => {}
            Work::SignOut => user().sign_out().await?,
            Work::Revoke => user().revoke().await?,
            Work::Reset => {
                user().reset().await?;
                if self.settings.has(Feature::SubjectKeeper) {
                    self.client.keeper(account).reset().await?;
                }
            }
            Work::Purge => self.accounts().purge(&account_name(account)).await?,
            Work::KeepAlive(max_idle) => {
                let report = self.accounts().keep_alive_round(max_idle).await?;
                self.world().state().show(format!("{report:?}"));
                let named = report.refreshed.iter().filter(|name| name.starts_with(SECRET));
                return Ok(Outcome::Refreshed(named.map(|name| account_number(name)).collect()));
            }
            Work::List => {
                let page = self.accounts().list(None, 100).await?;
                let keeper = self.client.keeper(account);
                let shown = format!("{page:?} {keeper:?} {:?}", self.client.session);
                self.world().state().show(shown);
                let readable = page.accounts.iter().filter(|it| it.error().is_none());
                let listed = readable
                    .filter_map(|it| Some((account_number(it.key()?), it.reauth().is_some())));
                return Ok(Outcome::Listed(listed.collect()));
            }
            Work::Close => {
                let closed = self.client.close().await;
                closed.and(self.users.close().await)?;
            }
        }
        Ok(Outcome::Done)
    }

    async fn request(
        &self,
        call: usize,
        account: usize,
        api: Api,
        route: Route,
    ) -> Result<Outcome, Error> {
        let session = self.client.session.with_keeper(self.client.keeper(account));
        let origin =
            if api == Api::Main { String::new() } else { self.settings.host(account, api).url("") };
        let mut post = Post::new(&self.runtime, call, &origin, route);
        let send = async {
            let reply = session.send(&mut post).await?;
            Ok(match session.keeper().sign_in_may_help(reply.status(), reply.headers()) {
                true => Outcome::MaySignIn,
                false => Outcome::Status(reply.status().as_u16()),
            })
        };
        let Route::CancelledAfter(span) = route else { return send.await };
        let cancel = async {
            self.world().clock.sleep(span).await;
            Ok(Outcome::None)
        };
        or(send, cancel).await
    }

    /// The tokens that the app's own login has got.
    async fn log_in(&self, account: usize, grant: usize) -> Result<Tokens, Error> {
        let reply = self.world().state().token_reply(Pair::first(grant));
        let reply = Reply::new(reply.status(), reply.headers(), reply.body());
        let (session, url) = (&self.users.session, self.settings.issuer(account).url("/login"));
        once_looked_up(session.keeper(), || session.read_sign_in(&url, &reply)).await
    }

    async fn sign_in_by_browser(
        &self,
        account: usize,
        grant: usize,
        impostor: Option<Host>,
    ) -> Result<(), Error> {
        let keeper = self.users.keeper(account);
        let begun = keeper.begin_web_sign_in(CALLBACK).await?;
        let issuer =
            impostor.unwrap_or(Host::parse(begun.url().split('/').nth(2).unwrap_or_default()));
        self.world().state().consent(grant, begun.url().contains(DEMANDED_SCOPE));
        let state = begun.url().split(['?', '&']).find(|pair| pair.starts_with("state="));
        let code = Token { grant, api: None, serial: 0 }.text();
        // Scopes that a server has named are only in `kept`.
        if self.settings.has(Feature::OwnCode)
            && !self.settings.has(Feature::Resource)
            && impostor.is_none()
            && !begun.url().contains(DEMANDED_SCOPE)
        {
            return keeper.redeem_code(&code, CALLBACK, Some("the app's verifier")).await;
        }
        let callback = format!("{}&code={code}&iss={}", state.unwrap_or_default(), issuer.url("/"));
        keeper.finish_web_sign_in(begun.kept(), &callback).await
    }

    fn new_grant(&self, account: usize, origin: Origin) -> usize {
        let mut state = self.world().state();
        state.grant(account, origin, &super::scopes(self.settings.life));
        state.history.grants.len() - 1
    }

    async fn keeper(&self, account: usize, api: Api) -> Result<Keeper, Error> {
        let keeper = self.client.keeper(account);
        if api == Api::Main {
            return Ok(keeper);
        }
        once_looked_up(&keeper, || keeper.audience(api.name())).await
    }

    fn accounts(&self) -> &Accounts {
        self.users.accounts.as_ref().expect("the step needs accounts")
    }
}

/// Does as the error says, if `work` needs a provider that is not known yet.
async fn once_looked_up<R>(
    keeper: &Keeper,
    work: impl Fn() -> Result<R, Error>,
) -> Result<R, Error> {
    if !work().is_err_and(|error| error.message().contains("load_status")) {
        return work();
    }
    let status = keeper.load_status().await;
    work().map_err(|error| status.error.unwrap_or(error))
}
