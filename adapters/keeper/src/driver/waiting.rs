//! Asking the machine, and waiting for its answer.

use std::ops::ControlFlow;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokenkeeper_core::Moment;
use tokenkeeper_core::machine::{Answer, Event, WaiterId};

use super::reentry::DriverId;
use super::wait_list::Entry;
use super::{Credential, Driver, dispatch::Response};
use crate::{Error, ErrorKind, Token};

/// A token for a request whose fate the machine will hear of.
pub(crate) async fn token_to_send<T: Credential>(
    driver: &Arc<Driver<T>>,
) -> Result<Token<T>, Error> {
    match driver.fresh() {
        Some(token) => Ok(token),
        None => Token::from_answer(ask(driver, Event::Send).await),
    }
}

pub(crate) async fn ask_for_completion<T: Credential>(
    driver: &Arc<Driver<T>>,
    event: Event<Arc<T>>,
) -> Result<(), Error> {
    completion(ask(driver, event).await)
}

fn completion<T>(answer: Answer<T>) -> Result<(), Error> {
    match answer {
        Answer::Failed(error) => Err(error),
        Answer::Token(_) | Answer::Done => Ok(()),
    }
}

/// Closes all these audiences at once with `event`, and gives each one's result.
pub(crate) async fn close<T: Credential>(
    drivers: &[Arc<Driver<T>>],
    event: Event<Arc<T>>,
) -> Vec<Result<(), Error>> {
    // Otherwise the later ones would begin their refreshes when the first let go of their locks.
    for driver in drivers {
        driver.dispatch(Event::Exiting);
    }
    let calls = Vec::from_iter(drivers.iter().map(|driver| call(driver, event.clone())));
    let mut results = Vec::new();
    for (driver, call) in drivers.iter().zip(calls) {
        results.push(completion(answer(call).await));
        if let Some(successor) = driver.successor() {
            results.extend(Box::pin(close(&successor.all_audiences(), event.clone())).await);
        }
        let _subscribers = std::mem::take(&mut driver.state.lock().activity().subscribers);
    }
    results
}

pub(crate) async fn ask<T: Credential>(
    driver: &Arc<Driver<T>>,
    event: Event<Arc<T>>,
) -> Answer<Arc<T>> {
    if driver.current().is_stand_in() {
        let insists = !matches!(event, Event::Send | Event::Load | Event::KeepAlive(_));
        if let Err(error) = Box::pin(look_up(driver, insists)).await {
            return Answer::Failed(error);
        }
    }
    answer(call(driver.current(), event)).await
}

/// The driver that knows the provider. A caller who `insists` does not sit out a failure's backoff.
pub(crate) async fn look_up<T: Credential>(
    driver: &Arc<Driver<T>>,
    insists: bool,
) -> Result<&Arc<Driver<T>>, Error> {
    if driver.current().is_stand_in() {
        let result = completion(answer(call(driver, driver.lookup_event(insists))).await);
        if driver.successor().is_none() {
            result?;
        }
    }
    Ok(driver.current())
}

async fn answer<T: Credential>(call: ControlFlow<Answer<Arc<T>>, Waiter<'_, T>>) -> Answer<Arc<T>> {
    match call {
        ControlFlow::Break(answer) => answer,
        ControlFlow::Continue(waiter) => waiter.await,
    }
}

/// The answer, or a place in the queue for it.
fn call<T: Credential>(
    driver: &Arc<Driver<T>>,
    event: Event<Arc<T>>,
) -> ControlFlow<Answer<Arc<T>>, Waiter<'_, T>> {
    if let Some(fault) = &driver.setup.fault {
        return ControlFlow::Break(Answer::Failed(fault.clone()));
    }
    let response = driver.dispatch(event);
    #[cfg(all(feature = "tokio", not(target_family = "wasm")))]
    crate::driver::exit::guard(driver);
    match response {
        Some(Response::Later(id)) if DriverId::renewing() == driver.id => {
            drop(Waiter::new(driver, id));
            let message = "a refresher or store called its own keeper, and would wait for \
                               itself; give it a client of its own";
            ControlFlow::Break(Answer::Failed(Error::new(ErrorKind::Misconfigured, message)))
        }
        Some(Response::Later(id)) => ControlFlow::Continue(Waiter::new(driver, id)),
        Some(Response::Now(answer)) => ControlFlow::Break(answer),
        None => ControlFlow::Break(Answer::Done),
    }
}

/// The future of `Keeper::token`. It is written by hand so that its common case, which is over
/// in one poll, is inlined into the caller.
pub(crate) struct Acquire<'a, T: Credential> {
    driver: &'a Arc<Driver<T>>,
    waiter: Option<Waiter<'a, T>>,
}

impl<'a, T: Credential> Acquire<'a, T> {
    #[inline]
    pub(crate) fn new(driver: &'a Arc<Driver<T>>) -> Self {
        Self { driver, waiter: None }
    }

    #[cold]
    fn ask_machine(&mut self, cx: &mut Context<'_>) -> Poll<Answer<Arc<T>>> {
        loop {
            let answer = ready!(self.poll_answer(cx));
            let Some(successor) = self.driver.successor() else { return Poll::Ready(answer) };
            *self = Self::new(successor);
        }
    }

    fn poll_answer(&mut self, cx: &mut Context<'_>) -> Poll<Answer<Arc<T>>> {
        let driver = self.driver;
        let event =
            || if driver.is_stand_in() { driver.lookup_event(false) } else { Event::Acquire };
        let waiter = match &mut self.waiter {
            Some(waiter) => waiter,
            None => match call(driver, event()) {
                ControlFlow::Break(answer) => return Poll::Ready(answer),
                ControlFlow::Continue(waiter) => self.waiter.insert(waiter),
            },
        };
        Pin::new(waiter).poll(cx)
    }
}

impl<T: Credential> Future for Acquire<'_, T> {
    type Output = Result<Token<T>, Error>;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        if self.waiter.is_none() {
            if let Some(token) = self.driver.fresh() {
                return Poll::Ready(Ok(token));
            }
        }
        // Built here and not in the cold function, the result can stay in registers.
        Poll::Ready(Token::from_answer(ready!(self.ask_machine(cx))))
    }
}

/// A caller's place in the queue. Dropping it gives the place up, and affects nobody else.
struct Waiter<'a, T: Credential> {
    driver: &'a Arc<Driver<T>>,
    id: WaiterId,
    answered: bool,
}

impl<'a, T: Credential> Waiter<'a, T> {
    fn new(driver: &'a Arc<Driver<T>>, id: WaiterId) -> Self {
        Self { driver, id, answered: false }
    }
}

impl<T: Credential> Future for Waiter<'_, T> {
    type Output = Answer<Arc<T>>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let waker = cx.waker().clone();
        let mut state = self.driver.state.lock();
        if let Some(entry) = state.activity().waiters.waker(self.id) {
            let _old = std::mem::replace(entry, waker);
            drop(state);
            return Poll::Pending;
        }
        let entry = state.activity().waiters.remove(self.id);
        state.shrink();
        drop(state);
        self.answered = true;
        match entry {
            Some(Entry::Answered(answer)) => Poll::Ready(Arc::unwrap_or_clone(answer)),
            _ => Poll::Pending,
        }
    }
}

impl<T: Credential> Drop for Waiter<'_, T> {
    fn drop(&mut self) {
        if !self.answered {
            let mut state = self.driver.state.lock();
            let _entry = state.activity().waiters.remove(self.id);
            // A cancellation does not depend on the time.
            self.driver.dispatch_with(state, Moment::default(), Event::Cancel(self.id));
        }
    }
}
