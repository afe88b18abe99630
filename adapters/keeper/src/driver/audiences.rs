//! How the drivers of one sign-in's audiences reach each other. The machines say what they tell.

use std::sync::{Arc, Weak};

use tokenkeeper_core::machine::Event;

use super::{Credential, Driver, Setup, waiting::ask_for_completion};
use crate::{Error, ErrorKind};

pub(crate) enum Audiences<T> {
    Main { further: Vec<(String, Arc<Driver<T>>)>, template: Arc<Setup<T>> },
    Further { main: Weak<Driver<T>> },
}

impl<T: Credential> Driver<T> {
    /// The main audience's, which signs in and out for all.
    pub(crate) fn main(self: &Arc<Self>) -> Arc<Self> {
        let main = match self.audiences.as_deref() {
            Some(Audiences::Further { main }) => main.upgrade(),
            _ => None,
        };
        main.unwrap_or_else(|| Arc::clone(self))
    }

    /// This one's and the others', the main one first.
    pub(crate) fn all_audiences(self: &Arc<Self>) -> Vec<Arc<Self>> {
        let main = self.main();
        let mut all = Vec::from_iter(main.further_audiences().iter().map(|it| Arc::clone(&it.1)));
        all.insert(0, main);
        all
    }

    /// Empty but for the main audience.
    pub(crate) fn further_audiences(&self) -> &[(String, Arc<Self>)] {
        match self.audiences.as_deref() {
            Some(Audiences::Main { further, .. }) => further,
            _ => &[],
        }
    }

    pub(crate) fn audience(&self, name: &str) -> Result<&Arc<Self>, Error> {
        if let Some((_, driver)) = self.further_audiences().iter().find(|it| it.0 == name) {
            return Ok(driver);
        }
        self.setup.fault.clone().map_or(Ok(()), Err)?;
        let message =
            format!("this keeper has no audience {name:?}; add it with Provider::audience");
        Err(Error::new(ErrorKind::Misconfigured, message))
    }

    pub(crate) fn dispatch_to_all(self: &Arc<Self>, event: &Event<Arc<T>>) {
        for driver in self.all_audiences() {
            driver.dispatch(event.clone());
        }
    }

    pub(super) fn tell_other_audiences(self: &Arc<Self>, message: &Event<Arc<T>>) {
        for other in self.other_audiences() {
            other.dispatch(message.clone());
        }
    }

    /// Another audience that the step in progress must wait for.
    pub(super) fn audience_ahead(self: &Arc<Self>) -> Option<Arc<Self>> {
        self.audiences.as_ref()?;
        let ours = self.state.lock().machine.turn();
        self.other_audiences().find(|other| ours.comes_after(other.state.lock().machine.turn()))
    }

    pub(super) async fn flush(self: &Arc<Self>) -> Result<(), Error> {
        ask_for_completion(self, Event::Flush).await
    }

    fn other_audiences(self: &Arc<Self>) -> impl Iterator<Item = Arc<Self>> {
        self.all_audiences().into_iter().filter(|other| other.id != self.id)
    }
}
