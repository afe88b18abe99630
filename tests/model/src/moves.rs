//! Everything that can happen next.

use tokenkeeper_core::RecordFault;

/// One indivisible happening. The numbers are a process and one of its requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Move {
    Start(usize, usize),
    /// The API's reply arrives.
    Reply(usize, usize),
    /// The step in progress takes effect, or its outcome arrives.
    Step(usize),
    /// A renewal's rest between two tries ends.
    Rested(usize),
    /// A renewal in the queue gets its slot.
    Admit(usize),

    Fail(usize, Fault),
    /// Time runs on to the process's next deadline, with a step still in progress.
    Timeout(usize),
    /// The breaker refuses a renewal in the queue.
    TurnAway(usize),
    Cancel(usize, usize),
    /// The process dies and starts again.
    Crash(usize),
    /// Only its renewal's task dies.
    Abandon(usize),
    SignOut(usize),
    SignIn(usize),
    Force(usize),
    KillTokens,
    Revoke,
    /// Both clocks move on by this many seconds.
    Wait(u64),
    /// Only the wall clock moves on, as over a suspend.
    Suspend(u64),
    SetClockBack(u64),

    /// The process stands still for longer than every deadline, and its timer fires first.
    Freeze(usize),
    /// The program ends without closing, waits as long as the machine asks, and starts again.
    Exit(usize),
    /// It starts again with other scopes.
    ChangeSettings(usize),
    /// It starts again with a seed that is new and good.
    NewSeed(usize),
    /// The record is spoilt in this way.
    Spoil(RecordFault),
    Reset(usize),
    /// From now on this request goes to a route that refuses every token.
    AimAtNever(usize, usize),
    /// The reply to this request is a 401, whatever the token.
    StrayRejection(usize, usize),
    /// The token endpoint answers 503 until it is healed.
    Outage,

    /// The connection breaks under this request's upload.
    CutOff(usize, usize),
    Close(usize),
    Reload(usize),
    Reject(usize),
    /// The reply to a request whose body cannot be sent again.
    ReplyOnce(usize, usize),
    /// An old event of this process comes again.
    Repeat(usize, usize),
    /// The lock is taken from a holder who is not told.
    LoseLease,
    ToggleApi,
}

/// How a step goes wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Fault {
    /// It has no effect and says so: a 5xx, a failed save.
    Refused,
    /// It has its effect, and its reply is lost.
    ReplyLost,
    Throttled,
    Misconfigured,
    /// The exchange rotates the grant and gives no usable token.
    Unusable,
}

/// An exhaustive search takes some kinds of move, up to a budget.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Progress,
    /// What goes wrong with servers, stores, clocks and tasks.
    Trouble,
    /// What happens to a process: it is frozen, or ends.
    Interruption,
    /// What happens between runs: to the settings, the seed or the record.
    Upheaval,
    /// Rejections that are not about the token, and an endpoint that cannot replace it.
    Misjudgement,
    /// Tried in long histories only.
    Exotic,
}

impl Move {
    pub fn kind(self) -> Kind {
        use Move::*;
        match self {
            Start(..) | Reply(..) | Step(_) | Rested(_) | Admit(_) => Kind::Progress,
            Freeze(_) | Exit(_) | Fail(_, Fault::Throttled) => Kind::Interruption,
            ChangeSettings(_) | NewSeed(_) | Spoil(_) | Reset(_) => Kind::Upheaval,
            AimAtNever(..) | StrayRejection(..) | Outage => Kind::Misjudgement,
            Fail(_, Fault::Misconfigured | Fault::Unusable) | Wait(..3000) | CutOff(..) => {
                Kind::Exotic
            }
            Close(_) | Reload(_) | Reject(_) | ReplyOnce(..) | Repeat(..) | LoseLease
            | ToggleApi => Kind::Exotic,
            _ => Kind::Trouble,
        }
    }
}
