//! The SQL. Each statement serves many operations at once, and is safe to run twice.

/// All take the same four arrays, with one element for each operation.
const GIVEN: &str =
    "given AS (SELECT * FROM unnest($1, $2, $3, $4) AS given(key, bytes, previous, number))";

const NO_WAIT: &str = "(SELECT set_config('synchronous_commit', 'off', true)) = 'off'";

/// A batch runs them in this order. A token call waits for a lease, and not for a release.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Statement {
    Load,
    List,
    Save,
    KeepDamaged,
    Renew,
    Take,
    TakeOver,
    Release,
}

pub(crate) struct Operation {
    pub statement: Statement,
    pub key: String,
    /// A record, or the name of a lease's holder.
    pub bytes: Option<Vec<u8>>,
    pub previous: Option<Vec<u8>>,
    /// A limit, or a lease's length in milliseconds.
    pub number: i32,
}

impl Operation {
    pub(crate) fn new(statement: Statement, key: &str) -> Self {
        Self { statement, key: key.into(), bytes: None, previous: None, number: 0 }
    }

    pub(crate) fn bytes(self, bytes: Option<&[u8]>) -> Self {
        Self { bytes: bytes.map(Vec::from), ..self }
    }

    pub(crate) fn previous(self, previous: Option<&[u8]>) -> Self {
        Self { previous: previous.map(Vec::from), ..self }
    }

    /// No value in PostgreSQL is larger than a gigabyte.
    pub(crate) fn number(self, number: impl TryInto<i32>) -> Self {
        Self { number: number.try_into().unwrap_or(i32::MAX).min(1 << 30), ..self }
    }
}

impl Statement {
    /// Its rows are an operation's key and some bytes. A change gives one if it was made.
    pub(crate) fn sql(self, table: &str) -> String {
        let end = "now() + given.number * interval '1 millisecond'";
        let done = "RETURNING stored.key, ''::bytea";
        // Rows are locked in the order of their keys, so that two hosts cannot deadlock.
        let locked = format!(
            "locked AS (SELECT given.* FROM (SELECT * FROM given ORDER BY key COLLATE \"C\") AS given,
             LATERAL (SELECT FROM {table} WHERE key = given.key FOR UPDATE) AS present)"
        );
        let matches = "stored.key = ANY($1) AND stored.key = given.key";
        let update = |set: &str, condition: &str| {
            format!(
                "UPDATE {table} AS stored SET {set} FROM locked AS given WHERE {matches} AND {condition} {done}"
            )
        };
        // A record of a usual size comes with the lease; any other is left to a load.
        let take = |or: &str| {
            format!(
                "WITH {GIVEN} INSERT INTO {table} AS stored (key, holder, lease_until)
                 SELECT key, bytes, {end} FROM given ORDER BY key COLLATE \"C\"
                 ON CONFLICT (key) DO UPDATE SET holder = excluded.holder, lease_until = excluded.lease_until
                 WHERE stored.holder IS NULL OR stored.holder = excluded.holder {or}
                 RETURNING stored.key, CASE WHEN octet_length(record) <= 65536 THEN record ELSE '' END"
            )
        };
        let is_ours = "stored.holder = given.bytes";
        let is_bare = "(stored.record IS NULL AND stored.damaged IS NULL)";
        let change = match self {
            Self::Load => {
                return format!(
                    "WITH {GIVEN} SELECT given.key, substr(record, 1, given.number) FROM given,
                     LATERAL (SELECT record FROM {table} WHERE key = given.key LIMIT 1) AS stored
                     WHERE record IS NOT NULL"
                );
            }
            Self::List => {
                return format!(
                    "WITH {GIVEN} SELECT given.key, convert_to(page.key, 'UTF8') FROM given,
                     LATERAL (SELECT key FROM {table} WHERE key > given.key AND key <> 'default'
                     AND record IS NOT NULL ORDER BY key LIMIT given.number) AS page"
                );
            }
            Self::Take => return take(""),
            Self::TakeOver => return take("OR stored.lease_until < now()"),
            // A row that held only a lease goes with it. If a crash undoes this, the lease runs out
            // by itself, so the commit need not wait for the disk.
            Self::Release => {
                return format!(
                    "WITH {GIVEN}, {locked}, gone AS (DELETE FROM {table} AS stored USING locked AS given
                     WHERE {matches} AND {is_ours} AND {is_bare}) {}",
                    update("holder = NULL, lease_until = NULL", &format!("{is_ours} AND NOT {is_bare} AND {NO_WAIT}"))
                );
            }
            Self::Renew => update(&format!("lease_until = {end}"), is_ours),
            // The lease is not checked: a holder that has lost it may have the only live token.
            Self::Save => update(
                "record = given.bytes",
                "(stored.record IS NOT DISTINCT FROM given.previous OR stored.record IS NOT DISTINCT FROM given.bytes)",
            ),
            Self::KeepDamaged => {
                update("damaged = given.bytes", "stored.damaged IS DISTINCT FROM given.bytes")
            }
        };
        format!("WITH {GIVEN}, {locked} {change}")
    }
}

/// Two sessions that both run `CREATE TABLE IF NOT EXISTS` can collide, so they take turns. The
/// lock ends with the transaction, which is this one message.
pub(crate) fn create_table(table: &str) -> String {
    let create = include_str!("table.sql").replacen("tokenkeeper", table, 1);
    format!("SELECT pg_advisory_xact_lock(hashtext('tokenkeeper')); {create}")
}
