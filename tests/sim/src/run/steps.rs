//! What each kind of step does.

use std::time::Duration;

use super::executor::Executor;
use super::{Halt, Pending, Run};
use crate::history::{Key, Origin, Route, Stamp, Trouble, Way, Work};
use crate::host::Host;
use crate::plan::{Feature, Group, Step};
use crate::program::scopes;
use crate::token::{Api, Token};

const FOREIGN_RECORD: &str = r#"{"version":1,"bound_to":{"client_id":"another","endpoint":"https://other.test/"},
    "sign_in":"1","revision":0,"credential":{"refresh_token":"another program's"}}"#;

impl Run {
    pub(super) fn take(&mut self, mut step: Step) -> Result<(), Halt> {
        step.process %= self.plan.processes();
        step.account %= self.plan.accounts();
        step.api %= self.plan.apis();
        match step.kind.group() {
            Group::Trouble => self.cause(step),
            _ if step.kind == Feature::Restart => self.restart(step.process, |_| ()),
            _ => {
                self.work(step);
                Ok(())
            }
        }
    }

    fn work(&mut self, Step { kind, process, account, api, span, roll, .. }: Step) {
        let api = Api::ALL[api];
        let work = match kind {
            Feature::Request => Work::Request(api, Route::Plain),
            Feature::Redirect => {
                Work::Request(api, Route::RedirectTo(self.redirect_target(account, roll)))
            }
            Feature::OneShotBody => Work::Request(api, Route::OneShot),
            Feature::Upload => Work::Request(api, Route::Upload),
            Feature::RefusingRoute => Work::Request(api, Route::Refusing),
            Feature::Timeout => Work::Request(api, Route::Timeout(span / 4)),
            Feature::Cancel => {
                Work::Request(api, Route::CancelledAfter(Duration::from_millis(roll as u64 % 12)))
            }
            Feature::Token => Work::Token(api),
            Feature::LastingToken => Work::Lasting(api, span * [1, 30][roll % 2]),
            Feature::Refresh => Work::Refresh(api),
            Feature::SignOut => Work::SignOut,
            Feature::Revoke => Work::Revoke,
            Feature::Reset => Work::Reset,
            Feature::Purge => Work::Purge,
            Feature::KeepAlive => Work::KeepAlive(span),
            Feature::List => Work::List,
            Feature::Close => Work::Close,
            Feature::Burst => return self.burst(account, roll),
            Feature::Reload => return self.processes[process].program.reload(account),
            Feature::SignIn | Feature::BrowserSignIn => {
                let way = if kind == Feature::SignIn { Way::HandedIn } else { Way::Browser };
                let sign_in =
                    async move |program: super::Program| drop(program.sign_in(account, way).await);
                return self.spawn(process, &Pending::default(), sign_in);
            }
            Feature::StepUp => {
                let step_up = async move |program: super::Program| program.step_up(account).await;
                return self.spawn(process, &Pending::default(), step_up);
            }
            Feature::SignInAgain => match self.present_grant(process, account) {
                Some(grant) => Work::SignIn(grant, Way::Again),
                None => return,
            },
            _ => unreachable!("{kind:?} is no work"),
        };
        self.processes[process].is_closed |= work == Work::Close;
        self.perform(process, account, work);
    }

    fn cause(&mut self, Step { kind, process, account, span, roll, .. }: Step) -> Result<(), Halt> {
        let (life, mut state) = (self.processes[process].life, self.world.state());
        let from = state.stamp();
        let until = match kind {
            Feature::Outage
            | Feature::Throttle
            | Feature::LostReply
            | Feature::UnusableReply
            | Feature::Hang
            | Feature::RefusedAudience
            | Feature::StrayRejection
            | Feature::StoreDown
            | Feature::StoreHangs
            | Feature::LostAck
            | Feature::SlowAck
            | Feature::ListenerFails
            | Feature::Freeze => from.after(span),
            Feature::SlowDiscovery | Feature::BrokenAccounts | Feature::UnreadableRecord => {
                from.after(span * 30)
            }
            _ => from,
        };
        state.history.troubles.push(Trouble { kind, process, account, from, until, span, roll });
        state.note(|_| match until == from {
            true => format!("{kind:?} (p{life}, account {account})"),
            false => format!("{kind:?} until {until} (p{life}, account {account})"),
        });
        match kind {
            Feature::KillTokens => {
                state.kill_access_tokens(Some(account).filter(|_| roll.is_multiple_of(2)))
            }
            Feature::GrantRevoked => {
                let grants = Vec::from_iter(state.history.grants.iter().copied().enumerate());
                for (index, grant) in grants {
                    if grant.account == account && !matches!(grant.origin, Origin::Subject { .. }) {
                        state.revoke_grant(index);
                    }
                }
            }
            Feature::ClientsForgotten => state.forget_clients(),
            Feature::IssuerMoves => state.server.moves += 1,
            Feature::NewNonce => state.server.nonce += 1,
            Feature::ClockJump => {
                state.skews[process] +=
                    span.as_millis() as i64 * if roll.is_multiple_of(2) { 30 } else { -30 };
            }
            Feature::Damage => state.overwrite(account, ["", "{ \"version\": 1, \"bou"][roll % 2]),
            Feature::CacheDeleted => state.erase(account),
            Feature::ForeignRecord => state.overwrite(account, FOREIGN_RECORD),
            _ => {
                drop(state);
                return self.befall(kind, process, account, until);
            }
        }
        Ok(())
    }

    /// The troubles that need more than the world's state. Any other works by being in the history.
    fn befall(
        &mut self,
        kind: Feature,
        process: usize,
        account: usize,
        until: Stamp,
    ) -> Result<(), Halt> {
        let nobody = &Pending::default();
        match kind {
            Feature::Crash => self.replace(process, |_| ())?,
            Feature::WrongKey => self.restart(process, |life| life.key = Key::Wrong)?,
            Feature::NewSettings => {
                self.restart(process, |life| life.has_new_settings = !life.has_new_settings)?
            }
            Feature::NewSeed => {
                let mut state = self.world.state();
                let scopes = scopes(state.history.lives[self.processes[process].life]);
                let seed = state.grant(0, Origin::SignIn, &scopes).refresh.map(|token| token.grant);
                drop(state);
                self.restart(process, |life| life.seed = seed)?;
            }
            Feature::Freeze => {
                let frozen_until = &mut self.processes[process].frozen_until;
                *frozen_until = until.time.max(*frozen_until);
                let clock = &self.world.clock;
                self.outside.spawn(Box::pin(clock.sleep(until.time - clock.now().monotonic())));
            }
            Feature::DeadTask => self.processes[process].tasks = Executor::default(),
            Feature::PlantedRecord => self.plant(account),
            Feature::MixUp => {
                self.spawn(process, nobody, async move |program| program.mix_up(account).await)
            }
            Feature::HostileHost => {
                self.spawn(process, nobody, async |program| program.use_hostile_account().await)
            }
            _ => {}
        }
        Ok(())
    }

    fn perform(&mut self, process: usize, account: usize, work: Work) {
        self.spawn(process, &Pending::default(), async move |program| {
            drop(program.perform(account, work).await)
        });
    }

    fn burst(&mut self, first: usize, roll: usize) {
        let (accounts, apis) = (self.plan.accounts(), self.plan.apis());
        for index in 0..accounts.max(6) {
            let process = (roll + index / 2 * (roll % 2)) % self.plan.processes();
            let work = Work::Request(Api::ALL[(roll + index / 3 + index) % apis], Route::Plain);
            self.perform(process, (first + index) % accounts, work);
        }
    }

    fn redirect_target(&self, account: usize, roll: usize) -> Host {
        match Api::ALL[roll / 4 % self.plan.apis()] {
            _ if roll.is_multiple_of(4) => Host::Stranger,
            // Another account's shop, half of the time.
            Api::Main if self.plan.has(Feature::OwnProviders) => {
                Host::Shop(account + roll / 12 % 2)
            }
            api => Host::Api(api),
        }
    }

    fn present_grant(&self, process: usize, account: usize) -> Option<usize> {
        let mut state = self.world.state();
        let now = state.stamp();
        state
            .history
            .sign_in(self.processes[process].life, account, now, now)
            .map(|(_, grant)| grant)
    }

    /// The attacker knows what a record looks like, and puts tokens of their own in one.
    fn plant(&mut self, account: usize) {
        let mut state = self.world.state();
        let Some(last) = state.history.writes.iter().rfind(|it| it.account == account) else {
            return;
        };
        let (content, grant) = (last.content.clone(), state.history.grants.len());
        state.grant(account, Origin::Attacker, &["read", "write"]);
        let swap = |text: &str| match Token::find(text) {
            Some(token) => Token { grant, serial: 0, ..token }.text(),
            None => text.into(),
        };
        state.overwrite(account, &Vec::from_iter(content.split('"').map(swap)).join("\""));
    }
}
