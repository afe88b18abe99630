//! Keeps tokens through the app's own sqlx pool.

use std::time::Duration;

use sqlx::{AssertSqlSafe, query, query_scalar};
use tokenkeeper::store::{LeaseCommand, LeaseLock, Store};
use tokenkeeper::{Error, ErrorKind, runtime::Tokio};

use super::{NOW, Pool};

pub const TABLE: &str = "CREATE TABLE IF NOT EXISTS tokens
    (name VARCHAR(64) PRIMARY KEY, record LONGBLOB, holder VARCHAR(32), lease_until BIGINT)";
const LEASE: u64 = 5;

pub struct SqlStore(pub Pool);
type Lock = (LeaseLock, String);

impl Store for SqlStore {
    type Lock = Lock;

    async fn lock(&self, key: &str) -> Result<Lock, Error> {
        let (pool, name) = (self.0.clone(), key.to_owned());
        let send = move |command, us: &str| lease(pool.clone(), name.clone(), command, us.into());
        Ok((LeaseLock::take_on(Tokio, Duration::from_secs(LEASE), send).await?, key.into()))
    }

    async fn confirm(&self, lock: &mut Lock) -> Result<(), Error> {
        lock.0.confirm().await
    }

    async fn unlock(&self, lock: Lock) {
        lock.0.release().await;
    }

    async fn load(&self, key: &str, _: usize) -> Result<Option<Vec<u8>>, Error> {
        let sql = "SELECT record FROM tokens WHERE name = ? AND record IS NOT NULL";
        query_scalar(sql).bind(key).fetch_optional(&self.0).await.map_err(failed)
    }

    async fn save(&self, lock: &mut Lock, old: Option<&[u8]>, new: &[u8]) -> Result<(), Error> {
        let sql = "UPDATE tokens SET record = ?
            WHERE name = ? AND (record = ? OR record IS NULL AND ? IS NULL)";
        let save = query(sql).bind(new).bind(&lock.1).bind(old).bind(old);
        match save.execute(&self.0).await.map_err(failed)?.rows_affected() {
            0 => Err(Error::new(ErrorKind::Store, "another process has changed the record")),
            _ => Ok(()),
        }
    }

    async fn list(&self, after: Option<&str>, limit: usize) -> Result<Page, Error> {
        let sql =
            "SELECT name FROM tokens WHERE name > ? AND record IS NOT NULL ORDER BY name LIMIT ?";
        let page = query_scalar(sql).bind(after.unwrap_or("")).bind(limit.min(10_000) as u32);
        let keys: Vec<String> = page.fetch_all(&self.0).await.map_err(failed)?;
        Ok((keys.clone(), keys.last().cloned()))
    }

    fn describe(&self, key: &str) -> String {
        format!("the row {key} of the table tokens")
    }
}

type Page = (Vec<String>, Option<String>);

async fn lease(pool: Pool, key: String, command: LeaseCommand, us: String) -> Result<bool, Error> {
    let (holder, or_else) = match command {
        LeaseCommand::Take => (Some(&us), "holder IS NULL".into()),
        LeaseCommand::TakeOver => (Some(&us), format!("holder IS NULL OR lease_until < {NOW}")),
        LeaseCommand::Renew => (Some(&us), "FALSE".into()),
        LeaseCommand::Release => (None, "FALSE".into()),
    };
    let sql = format!(
        "UPDATE tokens SET holder = ?, lease_until = {NOW} + {LEASE}
         WHERE name = ? AND (holder = ? OR {or_else})"
    );
    let update = query(AssertSqlSafe(sql)).bind(holder).bind(&key).bind(&us);
    let is_done = update.execute(&pool).await.map_err(failed)?.rows_affected() > 0;
    if !is_done && command == LeaseCommand::Take {
        // If the account is new, the next try finds its row.
        match query("INSERT INTO tokens (name) VALUES (?)").bind(&key).execute(&pool).await {
            Err(sqlx::Error::Database(cause)) if cause.is_unique_violation() => {}
            result => _ = result.map_err(failed)?,
        }
    }
    Ok(is_done)
}

fn failed(cause: sqlx::Error) -> Error {
    Error::from_cause(ErrorKind::Store, &cause)
}
