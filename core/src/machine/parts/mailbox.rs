use super::renewal::Stage;
use crate::Error;
use crate::machine::{Change, Role};

/// What a machine has yet to tell the other audiences of its sign-in, and what they have told it.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Mailbox {
    role: Role,
    urgent: Option<News>,
    /// What the others hear at the end of the renewal.
    news: Option<News>,
    /// The hash of a grant that another audience was refused, until we have looked in the store.
    refusal: Option<(u64, Error)>,
}

/// Of two that wait together, the later variant says more.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum News {
    /// A rotation too, or they would keep a spent token if the store lost it.
    GrantChanged,
    /// The store cannot always say so: a seed is saved with no mark, and a format may have no room.
    GrantRefused,
    /// What would have said so in the store has been dropped for a sign-in or sign-out.
    SeedSpent,
    SignedInOrOut,
    BoughtForLastSubject,
}

impl Mailbox {
    pub(crate) fn new(role: Role) -> Self {
        Self { role, urgent: None, news: None, refusal: None }
    }

    pub(crate) fn role(&self) -> Role {
        self.role
    }

    pub(crate) fn note_change(&mut self, change: &Change) {
        if change.is_of_grant() || *change == Change::Refreshed {
            self.post(News::GrantChanged);
        }
    }

    pub(crate) fn post(&mut self, news: News) {
        match (news, self.role) {
            (_, Role::Sole) | (News::SignedInOrOut, Role::Further) => {}
            (News::SeedSpent | News::SignedInOrOut | News::BoughtForLastSubject, _) => {
                self.urgent = Some(news)
            }
            (News::GrantChanged | News::GrantRefused, _) => self.news = self.news.max(Some(news)),
        }
    }

    pub(crate) fn take_news(&mut self, stage: Option<&Stage>) -> Option<News> {
        let is_due = |news: &mut News| match stage {
            None => true,
            // Whoever takes the lock next would send the dead grant, and might save it as good (G7).
            Some(Stage::Unlocking) => *news == News::GrantRefused,
            Some(_) => false,
        };
        self.urgent.take().or_else(|| self.news.take_if(is_due))
    }

    pub(crate) fn hear_of_refusal(&mut self, grant: u64, error: Error) {
        self.refusal = Some((grant, error));
    }

    pub(crate) fn has_refusal(&self, grant: u64) -> bool {
        self.refusal.as_ref().is_some_and(|(refused, _)| *refused == grant)
    }

    pub(crate) fn take_refusal(&mut self) -> Option<(u64, Error)> {
        self.refusal.take()
    }
}
