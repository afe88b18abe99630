//! A table's name, and its making.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio_postgres::{Client, error::SqlState};

use crate::failure::{Failure, explain, failed};

const HOW_TO_CREATE: &str = "create the table from the SQL in tokenkeeper-postgres's docs";

#[derive(Clone)]
pub(crate) struct Table {
    /// Quoted for SQL.
    pub name: Arc<str>,
    pub may_create: bool,
    /// Shared by every store of this process that has the same server and table.
    pub has_been_seen: Arc<AtomicBool>,
}

impl Table {
    pub(crate) fn note_seen(&self) {
        self.has_been_seen.store(true, Ordering::Relaxed);
    }

    /// A second, empty table would tell every customer to sign in again.
    pub(crate) async fn create(&self, client: &Client) -> Result<(), Failure> {
        if self.has_been_seen.load(Ordering::Relaxed) {
            let message =
                "the table has gone; move it back, or restart this program with its new name";
            return Err(Failure::Table(failed(message)));
        }
        if !self.may_create {
            return Err(Failure::Table(failed(format!("there is no such table; {HOW_TO_CREATE}"))));
        }
        match client.batch_execute(&self.creation()).await {
            Err(cause) if cause.code() != Some(&SqlState::DUPLICATE_TABLE) => Err(Failure::Table(
                failed(format!("{}; {HOW_TO_CREATE}", explain(&cause).message())),
            )),
            _ => Ok(()),
        }
    }

    /// One message is one transaction. Sessions take turns at it, since two that create a table at once
    /// can collide. It takes back what default privileges grant, which may be to a public role.
    fn creation(&self) -> String {
        let create = include_str!("table.sql").replacen("IF NOT EXISTS tokenkeeper", &self.name, 1);
        let table = format!("{}::regclass", literal(&self.name));
        let revoke = format!(
            "DECLARE other text; BEGIN
             FOR other IN SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
                 FROM pg_class, aclexplode(relacl) WHERE oid = {table} AND grantee <> relowner
             LOOP EXECUTE format('REVOKE ALL ON %s FROM %s', {table}, other); END LOOP; END"
        );
        format!(
            "SELECT pg_advisory_xact_lock(hashtext('tokenkeeper')); {create} DO {}",
            literal(&revoke)
        )
    }
}

/// `name` or `schema.name`.
pub(crate) fn quote(name: &str) -> String {
    let parts = name.splitn(2, '.').map(|part| format!("\"{}\"", part.replace('"', "\"\"")));
    Vec::from_iter(parts).join(".")
}

fn literal(text: &str) -> String {
    format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}
