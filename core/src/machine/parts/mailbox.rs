use crate::Error;
use crate::machine::{Change, Role};

/// What a machine has yet to tell the other audiences of its sign-in, and what they have told it.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Mailbox {
    role: Role,
    has_signed_in_or_out: bool,
    news: Option<News>,
    /// The hash of a grant that another audience was refused, until we have looked in the store.
    refusal: Option<(u64, Error)>,
}

/// What the others hear once the renewal has ended. The later variant says more.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum News {
    /// A rotation too, or they would keep a spent token if the store lost it.
    GrantChanged,
    /// The store cannot always say so: a seed is saved with no mark, and a format may have no room.
    GrantRefused,
}

impl Mailbox {
    pub(crate) fn new(role: Role) -> Self {
        Self { role, has_signed_in_or_out: false, news: None, refusal: None }
    }

    pub(crate) fn role(&self) -> Role {
        self.role
    }

    pub(crate) fn note_sign_in_or_out(&mut self) {
        self.has_signed_in_or_out = self.role == Role::Main;
    }

    pub(crate) fn take_sign_in_or_out(&mut self) -> bool {
        core::mem::take(&mut self.has_signed_in_or_out)
    }

    pub(crate) fn note_change(&mut self, change: &Change) {
        if change.is_of_grant() || *change == Change::Refreshed {
            self.post(News::GrantChanged);
        }
    }

    pub(crate) fn post(&mut self, news: News) {
        if self.role != Role::Sole {
            self.news = self.news.max(Some(news));
        }
    }

    pub(crate) fn take_news(&mut self) -> Option<News> {
        self.news.take()
    }

    pub(crate) fn hear_of_refusal(&mut self, grant: u64, error: Error) {
        self.refusal = Some((grant, error));
    }

    pub(crate) fn take_refusal(&mut self) -> Option<(u64, Error)> {
        self.refusal.take()
    }
}
