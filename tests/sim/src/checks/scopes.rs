//! A scope that was added is asked for by the sign-ins that have it, and by no other.

use super::{Judgement, Limit};
use crate::history::{History, Purpose, Way, Work};
use crate::plan::Feature::*;
use crate::token::{ADDED_SCOPE, Api};
use crate::world::parameter;

pub(super) fn check(history: &History, judgement: &mut Judgement) {
    for refresh in history.exchanges().filter(|it| it.purpose == Purpose::Refresh(Api::Main)) {
        let Some((grant, scope)) = refresh.refreshes().zip(parameter(&refresh.request, "scope"))
        else {
            continue;
        };
        let is_due =
            history.grants[grant].has_added_scope && history.lives[refresh.life].has_added_scope;
        if scope.contains(ADDED_SCOPE) != is_due {
            let came_bare = history.is_seed(grant)
                || history.calls.iter().any(|it| it.work == Work::SignIn(grant, Way::Again));
            let limits = [
                (is_due && history.has(NoBookkeeping), Limit::NoBookkeeping),
                (is_due && came_bare, Limit::BareRefreshToken),
            ];
            judgement.fail_unless(&limits, "added-scope", || format!("{refresh} asks for {scope}"));
        }
    }
}
