//! The lock: a holder's name and an end, in the record's row.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::{sync::Arc, time::Duration};

use tokenkeeper::Error;
use tokenkeeper::store::{LeaseCommand, LeaseLock, LeaseReply};

use crate::PostgresStore;
use crate::failure::failed;
use crate::statement::{Answer, Operation, Statement, Status};

/// A row that was locked for longer than this may have kept its holder from renewing.
const BRIEF: Duration = Duration::from_millis(250);

/// A [`PostgresStore`]'s lock. It is renewed until it is dropped.
#[derive(Debug)]
pub struct PostgresLock {
    pub(crate) lease: LeaseLock,
    pub(crate) key: String,
}

impl PostgresLock {
    pub(crate) async fn take(store: &PostgresStore, key: &str) -> Result<Self, Error> {
        let PostgresStore { pool, table, lease: length } = store.clone();
        let row = key.to_owned();
        let unanswered_takes = Arc::new(AtomicUsize::new(0));
        let send = move |command, holder: &str| {
            let follows_take = unanswered_takes.load(Ordering::Acquire) > 0;
            let (statement, lane) = match command {
                LeaseCommand::Take => (Statement::Take, &pool.takes),
                LeaseCommand::TakeOver => (Statement::TakeOver, &pool.takes),
                LeaseCommand::Renew => (Statement::Renew, &pool.writes),
                LeaseCommand::Release if follows_take => (Statement::Release, &pool.takes),
                // There it follows any save that was given up in flight.
                LeaseCommand::Release => (Statement::Release, &pool.writes),
            };
            let takes = usize::from(matches!(command, LeaseCommand::Take | LeaseCommand::TakeOver));
            unanswered_takes.fetch_add(takes, Ordering::AcqRel);
            let operation = Operation::new(statement, &table, &row).bytes(Some(holder.as_bytes()));
            let answer = lane.run(operation.number(length.as_millis()));
            let unanswered_takes = Arc::clone(&unanswered_takes);
            async move {
                let answer = answer.await?;
                unanswered_takes.fetch_sub(takes, Ordering::AcqRel);
                reply(statement, answer)
            }
        };
        Ok(Self { lease: LeaseLock::take(length, send).await?, key: key.into() })
    }
}

fn reply(statement: Statement, mut answer: Answer) -> Result<LeaseReply, Error> {
    match (answer.status, answer.rows.pop()) {
        (Status::Done, Some(record)) => Ok(LeaseReply::Prefetched(record)),
        (Status::Done, None) => Ok(LeaseReply::Done),
        (Status::Held, _) => Ok(LeaseReply::Held),
        // After an error, a lapsed lease gets its whole grace again.
        _ if answer.delay > BRIEF && matches!(statement, Statement::Take | Statement::TakeOver) => {
            Err(failed(
                "another transaction had locked the row, and its lease has lapsed meanwhile",
            ))
        }
        _ => Ok(LeaseReply::Refused),
    }
}
