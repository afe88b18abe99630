//! G11: no dead end.

use crate::world::{Phase, Request};
use crate::{Move, World};

impl World {
    /// With the server and the store healthy again, a sign-in in any one process, after a reset
    /// if the record is another's, leads to a working token there and in its next run.
    pub fn check_recovery(&self) -> Result<(), &'static str> {
        (0..self.processes.len()).try_for_each(|p| self.clone().recover(p))
    }

    fn recover(&mut self, p: usize) -> Result<(), &'static str> {
        self.server.heal();
        self.setup.long = false;
        self.processes.iter_mut().for_each(|it| it.requests.iter_mut().for_each(Request::stop));
        if self.processes[p].memory.closed {
            self.apply(Move::Crash(p));
        }
        if self.content.is_anothers() {
            self.apply(Move::Reset(p));
        }
        // A sibling's sign-in or sign-out that is under way may come after ours, and win.
        self.settle()?;
        self.apply(Move::SignIn(p));
        self.settle()?;
        self.require_service(p)?;
        if self.setup.stored {
            self.apply(Move::Crash(p));
            self.require_service(p)?;
        }
        Ok(())
    }

    fn require_service(&mut self, p: usize) -> Result<(), &'static str> {
        self.processes[p].requests[0] = Request::default();
        self.settle()?;
        let request = &self.processes[p].requests[0];
        let is_served = request.phase == Phase::Ended && request.was_served;
        is_served.then_some(()).ok_or("G11: a sign-in did not lead to a working token")
    }
}
