use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::{Arc, Mutex};
use std::task::{Poll, Waker};
use std::{fmt, time::Duration};

use tokenkeeper::http::header::AUTHORIZATION;
use tokenkeeper::http::{HeaderMap, Request, Response, StatusCode, request::Parts};
use tokenkeeper::runtime::{Runtime, Task};
use tokenkeeper::transport::{Attempt, Call, Head, Session, TokenSender};
use tokenkeeper::{ClientBuilder, Error, ErrorKind, Provider};

use super::store::{SimulatedStore, StoreState};
use crate::server::{parameter, reply};
use crate::{FakeServer, lock};

/// One run's network, store, clock and executor. Every wait in it is a point at which the
/// [`Explorer`](crate::Explorer) tries something else first.
#[derive(Clone)]
pub struct World {
    state: Arc<Mutex<State>>,
    server: FakeServer,
    pub(super) stored: Arc<Mutex<StoreState>>,
}

#[derive(Default)]
struct State {
    points: BTreeMap<u64, Point>,
    spawned: Vec<Task>,
    timeline: Vec<String>,
    problem: Option<String>,
    serial: u64,
    requests: usize,
    faults: usize,
    allow_forced_refresh: bool,
}

struct Point {
    fallible: bool,
    waker: Waker,
    /// Set when it may go on: whether it fails.
    released: Option<bool>,
}

impl World {
    /// Where the API is. Any path but `/token` wants a bearer token.
    pub const ORIGIN: &str = "https://server.test";
    /// Where the token endpoint is.
    pub const TOKEN_ENDPOINT: &str = "https://server.test/token";

    /// The server at the other end of [`send`](Self::send).
    pub fn server(&self) -> &FakeServer {
        &self.server
    }

    /// A runtime for your keeper: this world's executor and virtual time.
    pub fn runtime(&self) -> impl Runtime + use<> {
        self.server.clock().runtime(Spawner(self.clone()))
    }

    /// Completes once `span` has passed in this world. Use it in place of tokio's timers.
    pub fn sleep(&self, span: Duration) -> impl Future<Output = ()> + Send + use<> {
        self.server.clock().sleep(span)
    }

    /// A store. All of one world's share their records, as the processes of one host would.
    pub fn store(&self) -> SimulatedStore {
        SimulatedStore(self.clone())
    }

    /// A session builder with this world's provider, origin, network and runtime.
    pub fn session(&self) -> ClientBuilder<Session> {
        self.session_for(Provider::oauth2(Self::TOKEN_ENDPOINT, "client"))
    }

    /// The same for a provider of your own at [`TOKEN_ENDPOINT`](Self::TOKEN_ENDPOINT), such as one
    /// with [further audiences](FakeServer::add_audience).
    pub fn session_for(&self, provider: Provider) -> ClientBuilder<Session> {
        let world = self.clone();
        let sender = TokenSender::new(move |call| world.send(call.request));
        Session::builder(provider, sender).origin(Self::ORIGIN).runtime(self.runtime())
    }

    /// Sends a GET through `session` and this world's network.
    pub fn get(
        &self,
        session: &Session,
        url: &str,
    ) -> impl Future<Output = Result<Response<Vec<u8>>, Error>> + Send + use<> {
        let (world, session, request) = (self.clone(), session.clone(), Request::get(url).body(()));
        async move {
            let request = request.map_err(|cause| Error::from_cause(ErrorKind::Usage, &cause))?;
            session.send(&mut Get(world, request.into_parts().0)).await
        }
    }

    /// The network. The request's arrival and the reply's are two events, and either can fail.
    pub fn send(
        &self,
        request: Request<Vec<u8>>,
    ) -> impl Future<Output = Result<Response<Vec<u8>>, Error>> + Send + use<> {
        let world = self.clone();
        async move {
            let number = world.update(|state| {
                state.requests += 1;
                state.requests
            });
            let bearer = request.headers().get(AUTHORIZATION).and_then(|it| it.to_str().ok());
            let bearer = bearer.and_then(|it| it.strip_prefix("Bearer ")).map(str::to_owned);
            let token =
                parameter(&request, "refresh_token").or(bearer).unwrap_or("no token".into());
            let (method, path) = (request.method(), request.uri().path());
            world.note(format!("#{number} leaves: {method} {path} with {token}"));

            let unavailable = world.wait(true).await;
            let response =
                if unavailable { Some(reply(503, Vec::new())) } else { world.serve(&request) };
            let status = response
                .as_ref()
                .map_or("nothing", |it| it.status().canonical_reason().unwrap_or("?"));
            world.note(format!("#{number} reaches the server, which answers {status}"));

            let lost = world.wait(true).await;
            let response = response.filter(|_| !lost);
            let fate = if response.is_some() { "arrives" } else { "is lost" };
            world.note(format!("#{number}'s reply {fate}"));
            response.ok_or_else(|| {
                Error::new(ErrorKind::Transient, "connection reset").with_reply_lost()
            })
        }
    }

    /// Runs `future` as a task of its own. Awaiting the result is optional.
    pub fn spawn<F>(&self, future: F) -> impl Future<Output = F::Output> + Send + use<F>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        let slot = Arc::new(Mutex::new((None, Waker::noop().clone())));
        let theirs = Arc::clone(&slot);
        Spawner(self.clone()).spawn(Box::pin(async move {
            let output = future.await;
            let mut slot = lock(&theirs);
            slot.0 = Some(output);
            slot.1.wake_by_ref();
        }));
        poll_fn(move |cx| {
            let mut slot = lock(&slot);
            slot.1.clone_from(cx.waker());
            slot.0.take().map_or(Poll::Pending, Poll::Ready)
        })
    }

    /// Marks an event of your own, such as a user's click or a database write. Anything else
    /// may happen first.
    pub async fn event(&self, what: &str) {
        self.wait(false).await;
        self.note(what);
    }

    /// Like [`event`](Self::event), for something that the explorer may fail.
    ///
    /// # Errors
    ///
    /// [`Transient`](ErrorKind::Transient), when it does.
    pub async fn try_event(&self, what: &str) -> Result<(), Error> {
        if self.wait(true).await {
            self.note(format!("{what}: fails"));
            return Err(Error::new(ErrorKind::Transient, format!("{what}: injected fault")));
        }
        self.note(what);
        Ok(())
    }

    /// Adds a line to the timeline.
    pub fn note(&self, what: impl Into<String>) {
        self.update(|state| state.timeline.push(what.into()));
    }

    /// How many faults this run has had, so that a test can expect less after one.
    pub fn faults(&self) -> usize {
        self.update(|state| state.faults)
    }

    fn serve(&self, request: &Request<Vec<u8>>) -> Option<Response<Vec<u8>>> {
        let (needless, replays) =
            (self.server.is_needless(request), self.server.counters().replays);
        let response = self.server.handle(request);
        let replayed = self.server.counters().replays > replays;
        self.update(|state| {
            if replayed && state.faults == 0 {
                state.problem = Some("a spent refresh token was sent again".into());
            } else if needless && !state.allow_forced_refresh && state.faults == 0 {
                state.problem = Some("a token that was new and good was refreshed again".into());
            }
            // A scripted loss excuses a replay just as an explored one does.
            state.faults += usize::from(response.is_none());
        });
        response
    }

    /// Waits for the explorer's leave to go on. Returns whether to fail.
    async fn wait(&self, fallible: bool) -> bool {
        struct Place<'a>(&'a World, u64);
        impl Drop for Place<'_> {
            fn drop(&mut self) {
                self.0.update(|state| state.points.remove(&self.1));
            }
        }
        let place = Place(self, self.next_serial());
        poll_fn(|cx| {
            self.update(|state| {
                let new = Point { fallible, waker: cx.waker().clone(), released: None };
                let point = state.points.entry(place.1).or_insert(new);
                point.waker.clone_from(cx.waker());
                point.released.map_or(Poll::Pending, Poll::Ready)
            })
        })
        .await
    }

    fn next_serial(&self) -> u64 {
        self.update(|state| {
            state.serial += 1;
            state.serial
        })
    }

    fn update<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        change(&mut lock(&self.state))
    }
}

/// The explorer's side.
impl World {
    pub(super) fn new(allow_forced_refresh: bool) -> Self {
        let state = Arc::new(Mutex::new(State { allow_forced_refresh, ..State::default() }));
        Self { state, server: FakeServer::new(), stored: Arc::default() }
    }

    /// The operations that wait to go on, and whether each can fail.
    pub(super) fn points(&self) -> Vec<(u64, bool)> {
        self.update(|state| {
            let waiting = state.points.iter().filter(|(_, point)| point.released.is_none());
            waiting.map(|(&id, point)| (id, point.fallible)).collect()
        })
    }

    pub(super) fn release(&self, id: u64, fails: bool) {
        let waker = self.update(|state| {
            state.faults += usize::from(fails);
            let point = state.points.get_mut(&id)?;
            point.released = Some(fails);
            Some(point.waker.clone())
        });
        if let Some(waker) = waker {
            waker.wake();
        }
    }

    pub(super) fn pass_time(&self, span: Duration, is_fault: bool) {
        self.update(|state| state.faults += usize::from(is_fault));
        self.note(format!("{span:?} pass"));
        self.server.clock().advance(span);
    }

    pub(super) fn take_spawned(&self) -> Vec<Task> {
        self.update(|state| std::mem::take(&mut state.spawned))
    }

    pub(super) fn verdict(&self) -> Result<(), String> {
        self.update(|state| state.problem.take()).map_or(Ok(()), Err)
    }

    /// Drops the tasks that never started, which would keep the world alive.
    pub(super) fn end(&self) -> Vec<String> {
        while !self.take_spawned().is_empty() {}
        self.update(|state| std::mem::take(&mut state.timeline))
    }
}

impl fmt::Debug for World {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("World").field("counters", &self.server.counters()).finish_non_exhaustive()
    }
}

struct Spawner(World);

impl Runtime for Spawner {
    fn spawn(&self, task: Task) {
        self.0.update(|state| state.spawned.push(task));
    }

    fn entropy(&self) -> u64 {
        self.0.next_serial()
    }
}

struct Get(World, Parts);

impl Call for Get {
    type Response = Response<Vec<u8>>;
    type Error = Error;

    fn head(&self) -> Head<'_> {
        (&self.1).into()
    }

    async fn send(&mut self, attempt: Attempt) -> Result<Self::Response, Error> {
        self.0.send(Request::from_parts(attempt.head(&self.1)?, Vec::new())).await
    }

    fn is_replayable(&self) -> bool {
        true
    }

    fn inspect(response: &Self::Response) -> (StatusCode, &HeaderMap) {
        (response.status(), response.headers())
    }

    async fn peek(response: Self::Response, _: usize) -> (Self::Response, Vec<u8>) {
        let body = response.body().clone();
        (response, body)
    }
}
