//! One connection, and how a statement that fails or hangs on it is dealt with.

use std::collections::HashSet;
use std::{pin::pin, sync::Arc, time::Duration};

use tokio::time::{Instant, timeout};
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Row, error::SqlState};

use crate::failure::{Failure, failed};
use crate::server::{Server, Session};
use crate::statement::{Answer, Operation, Status};

/// A statement is cancelled after this long, so that other tables get their turn.
const PATIENCE: Duration = Duration::from_secs(2);
/// For the next one on that table, once it is known not to be locked.
const LONG_PATIENCE: Duration = Duration::from_secs(6);
/// A connection that does not answer a cancellation in this time is dead: a NAT may have forgotten it.
const CANCEL_PATIENCE: Duration = Duration::from_secs(1);

pub(crate) struct Connection {
    server: Arc<Server>,
    session: Option<Session>,
    /// The tables whose last statement was held up.
    slow_tables: HashSet<Arc<str>>,
}

impl Connection {
    pub(crate) fn new(server: Arc<Server>) -> Self {
        Self { server, session: None, slow_tables: HashSet::new() }
    }

    /// Runs operations of one statement on one table, and gives an answer for each.
    pub(crate) async fn run(&mut self, batch: &[&Operation]) -> Result<Vec<Answer>, Failure> {
        let Some(first) = batch.first() else { return Ok(Vec::new()) };
        // A kept connection may be dead, or lead to a server that has become a standby.
        if let Some(kept) = self.session.take().filter(|it| self.server.is_current(it)) {
            match self.attempt(kept, first, batch).await {
                Err(Failure::Outage(_)) => {}
                result => return result,
            }
        }
        let session =
            self.server.connect(first.statement.writes()).await.map_err(Failure::Outage)?;
        self.attempt(session, first, batch).await
    }

    async fn attempt(
        &mut self,
        session: Session,
        first: &Operation,
        batch: &[&Operation],
    ) -> Result<Vec<Answer>, Failure> {
        let began = Instant::now();
        let table = &first.table.name;
        let is_slow = self.slow_tables.contains(table);
        let work = async {
            if is_slow {
                probe(&session.client, first).await?;
            }
            self.answers(query(&session.client, first, batch).await?, batch.len())
        };
        let (result, is_reusable) =
            within(&session, if is_slow { LONG_PATIENCE } else { PATIENCE }, work).await;
        match &result {
            Ok(_) if began.elapsed() < PATIENCE => _ = self.slow_tables.remove(table),
            Err(Failure::HeldUp | Failure::RowLocked) => {
                _ = self.slow_tables.insert(Arc::clone(table))
            }
            Err(Failure::Outage(_)) => self.server.note_failure(&session),
            _ => {}
        }
        if result.is_ok() && first.statement.writes() {
            self.server.note_primary();
        }
        self.session = is_reusable.then_some(session);
        result
    }

    fn answers(&self, rows: Vec<Row>, count: usize) -> Result<Vec<Answer>, Failure> {
        let mut answers = vec![Answer::default(); count];
        for row in rows {
            let place: i16 = row.try_get(0)?;
            let answer = usize::try_from(place - 1).ok().and_then(|index| answers.get_mut(index));
            match (Status::from_code(row.try_get(1)?), answer) {
                (Status::Standby, _) if self.server.has_been_primary() => {
                    let message = "the server is a standby or is read-only, so it may be behind";
                    return Err(Failure::Outage(failed(message)));
                }
                (Status::Hidden, _) => {
                    let message = "row-level security hides the whole table from this role";
                    return Err(Failure::Table(failed(message)));
                }
                (status, Some(answer)) => {
                    answer.status = status;
                    answer.rows.extend(row.try_get::<_, Option<Vec<u8>>>(2)?);
                }
                (_, None) => {}
            }
        }
        Ok(answers)
    }
}

/// Cancels `work` if it takes longer than `span`. Also returns whether the session can be used again.
async fn within<R>(
    session: &Session,
    span: Duration,
    work: impl Future<Output = Result<R, Failure>>,
) -> (Result<R, Failure>, bool) {
    let mut work = pin!(work);
    if let Ok(result) = timeout(span, &mut work).await {
        let is_reusable = !matches!(result, Err(Failure::Outage(_)));
        return (result, is_reusable);
    }
    let cancelled = async {
        session.cancel().await;
        work.await
    };
    match timeout(CANCEL_PATIENCE, cancelled).await {
        Ok(Err(Failure::HeldUp)) => (Err(Failure::HeldUp), true),
        // The cancellation may yet strike another statement. Or it has ended a commit's wait for a
        // standby, which the server reports as a success.
        Ok(_) => (Err(Failure::HeldUp), false),
        Err(_) => (Err(Failure::Outage(failed(format!("no answer within {span:?}")))), false),
    }
}

/// A statement waits for its table before it can set a timeout, so this finds out whether it would.
async fn probe(client: &Client, operation: &Operation) -> Result<(), Failure> {
    match client.batch_execute(&operation.statement.probe(&operation.table.name)).await {
        Err(cause) if cause.code() == Some(&SqlState::UNDEFINED_TABLE) => Ok(()),
        Err(cause) if cause.code() == Some(&SqlState::LOCK_NOT_AVAILABLE) => Err(Failure::HeldUp),
        result => Ok(result?),
    }
}

/// An unnamed statement in one message, which a pooler cannot split between servers.
async fn query(
    client: &Client,
    first: &Operation,
    batch: &[&Operation],
) -> Result<Vec<Row>, Failure> {
    let keys = Vec::from_iter(batch.iter().map(|it| it.key.as_str()));
    let bytes = Vec::from_iter(batch.iter().map(|it| it.bytes.as_deref()));
    let previous = Vec::from_iter(batch.iter().map(|it| it.previous.as_deref()));
    let numbers = Vec::from_iter(batch.iter().map(|it| it.number));
    let table = &*first.table.name;
    let parameters: [(&(dyn ToSql + Sync), Type); 5] = [
        (&keys, Type::TEXT_ARRAY),
        (&bytes, Type::BYTEA_ARRAY),
        (&previous, Type::BYTEA_ARRAY),
        (&numbers, Type::INT4_ARRAY),
        (&table, Type::TEXT),
    ];
    let sql = first.statement.sql(table);
    let mut rows = client.query_typed(&sql, &parameters).await;
    if rows.as_ref().is_err_and(|cause| cause.code() == Some(&SqlState::UNDEFINED_TABLE)) {
        first.table.create(client).await?;
        rows = client.query_typed(&sql, &parameters).await;
    }
    Ok(rows.inspect(|_| first.table.note_seen())?)
}
