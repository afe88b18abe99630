//! One connection, its repair, and the making of the table.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tokenkeeper::{Error, ErrorKind};
use tokio::task::AbortHandle;
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{ToSql, Type};

use crate::settings::Settings;
use crate::statement::{self, Operation};

/// A kept connection that is silent for this long is replaced: a NAT may have forgotten it.
const SILENCE: Duration = Duration::from_secs(3);
/// Together they stay within the keeper's 10 s for one step.
const TIMEOUT: Duration = Duration::from_secs(6);

type Rows = HashMap<String, Vec<Vec<u8>>>;

pub(crate) struct Connection {
    settings: Arc<Settings>,
    open: Option<Open>,
}

struct Open {
    client: Client,
    driver: AbortHandle,
}

impl Connection {
    pub(crate) fn new(settings: Arc<Settings>) -> Self {
        Self { settings, open: None }
    }

    pub(crate) fn is_open(&self) -> bool {
        self.open.is_some()
    }

    /// Runs operations of one statement, and returns the rows by key.
    pub(crate) async fn run(&mut self, operations: &[Operation]) -> Result<Rows, Error> {
        // A kept connection may be dead, or lead to a server that has become a standby.
        if self.is_open()
            && let Ok(Ok(rows)) = tokio::time::timeout(SILENCE, self.attempt(operations)).await
        {
            return Ok(rows);
        }
        let result = tokio::time::timeout(TIMEOUT, self.attempt(operations)).await;
        result.unwrap_or_else(|_| {
            Err(Error::new(ErrorKind::Store, format!("no answer within {TIMEOUT:?}")))
        })
    }

    /// The connection is kept only if this succeeds.
    async fn attempt(&mut self, operations: &[Operation]) -> Result<Rows, Error> {
        let open = match self.open.take() {
            Some(open) => open,
            None => self.connect().await.map_err(|cause| explain(&cause, ""))?,
        };
        let client = &open.client;
        let table = self.settings.table();
        let mut rows = query(client, table, operations).await;
        if rows.as_ref().is_err_and(|cause| cause.code() == Some(&SqlState::UNDEFINED_TABLE)) {
            client.batch_execute(&statement::create_table(table)).await.map_err(|cause| {
                explain(&cause, "; create the table from the SQL in tokenkeeper-postgres's docs")
            })?;
            rows = query(client, table, operations).await;
        }
        rows.map_err(|cause| explain(&cause, "")).inspect(|_| self.open = Some(open))
    }

    async fn connect(&self) -> Result<Open, tokio_postgres::Error> {
        let (client, connection) = self.settings.config().connect(self.settings.tls()).await?;
        Ok(Open { client, driver: tokio::spawn(connection).abort_handle() })
    }
}

/// One that waits for a reply would otherwise keep its socket for ever.
impl Drop for Open {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

/// An unnamed statement in one message, which a pooler cannot split between servers.
async fn query(
    client: &Client,
    table: &str,
    operations: &[Operation],
) -> Result<Rows, tokio_postgres::Error> {
    let (mut rows, Some(first)) = (Rows::new(), operations.first()) else { return Ok(Rows::new()) };
    let keys = Vec::from_iter(operations.iter().map(|it| it.key.as_str()));
    let bytes = Vec::from_iter(operations.iter().map(|it| it.bytes.as_deref()));
    let previous = Vec::from_iter(operations.iter().map(|it| it.previous.as_deref()));
    let numbers = Vec::from_iter(operations.iter().map(|it| it.number));
    let arrays: [(&(dyn ToSql + Sync), Type); 4] = [
        (&keys, Type::TEXT_ARRAY),
        (&bytes, Type::BYTEA_ARRAY),
        (&previous, Type::BYTEA_ARRAY),
        (&numbers, Type::INT4_ARRAY),
    ];
    for row in client.query_typed(&first.statement.sql(table), &arrays).await? {
        rows.entry(row.try_get(0)?).or_default().push(row.try_get(1)?);
    }
    Ok(rows)
}

/// A server's detail can quote a row, so only its message is passed on.
fn explain(cause: &tokio_postgres::Error, advice: &str) -> Error {
    match cause.as_db_error() {
        Some(said) => Error::new(
            ErrorKind::Store,
            format!("{} ({}){advice}", said.message(), said.code().code()),
        ),
        None => Error::from_cause(ErrorKind::Store, cause),
    }
}
