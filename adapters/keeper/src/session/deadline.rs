use std::time::Duration;

use super::call::Call;
use crate::runtime::{self, Runtime, Task};
use crate::{Error, ErrorKind};

/// Timers overflow on absurd spans, and no wait lasts this long.
const LONGEST_WAIT: Duration = Duration::from_secs(7 * 86_400);
/// It spawns nothing, and keeps the system's time.
const REAL_TIME: &dyn Runtime = &drop::<Task>;

/// When a caller's timeout runs out.
#[derive(Clone, Copy)]
pub(super) struct Deadline<'a> {
    clock: &'a dyn Runtime,
    at: Option<Duration>,
}

impl<'a> Deadline<'a> {
    #[inline]
    pub(super) fn of<C: Call>(
        call: &C,
        default: Option<Duration>,
        runtime: &'a dyn Runtime,
    ) -> Self {
        let clock = if C::KEEPS_REAL_TIME { REAL_TIME } else { runtime };
        Self {
            clock,
            at: call.timeout().or(default).map(|span| clock.now().after(span).monotonic()),
        }
    }

    #[inline]
    pub(super) fn left(self) -> Option<Duration> {
        self.at.map(|at| at.saturating_sub(self.clock.now().monotonic()))
    }

    /// The result of `wait`, or the client's error for a timeout.
    pub(super) async fn bound<C: Call, R>(
        self,
        call: &mut C,
        wait: impl Future<Output = R>,
    ) -> Result<R, C::Error> {
        let Some(left) = self.left() else { return Ok(wait.await) };
        match runtime::within(self.clock, left.min(LONGEST_WAIT), wait).await {
            Some(result) => Ok(result),
            None => {
                let message = "the request timed out while it waited for a token";
                Err(call.timed_out(Error::new(ErrorKind::Transient, message)).await)
            }
        }
    }
}
