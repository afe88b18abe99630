//! The SQL. Each statement serves many operations at once, and is safe to run twice.

use std::time::Duration;

use crate::table::Table;

/// All take the same four arrays, with one element for each operation, and the table's name.
const OPERATIONS: &str =
    "unnest($1, $2, $3, $4) WITH ORDINALITY AS given(key, bytes, previous, number, place)";

/// For the few waits that `SKIP LOCKED` does not cover, such as for a row that is being inserted.
const LOCK_TIMEOUT: &str = "25ms";

/// A server holds a statement's rows while it sends its reply. So that must fit in a socket's buffer, or a
/// host that is cut off would keep them locked. Records beyond this are left to a load.
const PREFETCHED_BYTES: usize = 32 << 10;

/// A batch runs them in this order. A token call waits for a lease, and not for a release.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Statement {
    Load,
    List,
    Renew,
    Save,
    KeepDamaged,
    Take,
    TakeOver,
    Release,
}

pub(crate) struct Operation {
    pub statement: Statement,
    pub table: Table,
    pub key: String,
    /// A record, or the name of a lease's holder.
    pub bytes: Option<Vec<u8>>,
    pub previous: Option<Vec<u8>>,
    /// A limit, or a lease's length in milliseconds.
    pub number: i32,
}

#[derive(Clone, Default)]
pub(crate) struct Answer {
    pub status: Status,
    pub rows: Vec<Vec<u8>>,
    /// How long another transaction has held the operation up.
    pub delay: Duration,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Status {
    /// There is no such row, or its condition does not hold.
    #[default]
    Nothing,
    Done,
    /// Another's lease has not ended.
    Held,
    /// Another transaction has the row.
    Locked,
    /// This and the next are about the whole statement.
    Standby,
    Hidden,
}

impl Status {
    pub(crate) fn from_code(code: i16) -> Self {
        let all = [Self::Done, Self::Held, Self::Locked, Self::Standby, Self::Hidden];
        all.into_iter().find(|status| *status as i16 == code).unwrap_or_default()
    }

    /// The start of a query whose rows have this status. Their bytes come next.
    fn select(self, place: &str) -> String {
        format!("SELECT {place}::int2, {}::int2,", self as i16)
    }
}

impl Operation {
    pub(crate) fn new(statement: Statement, table: &Table, key: &str) -> Self {
        Self {
            statement,
            table: table.clone(),
            key: key.into(),
            bytes: None,
            previous: None,
            number: 0,
        }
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
    pub(crate) fn writes(self) -> bool {
        !matches!(self, Self::Load | Self::List)
    }

    /// Fails if the statement would have to wait for its table.
    pub(crate) fn probe(self, table: &str) -> String {
        let mode = if self.writes() { "ROW EXCLUSIVE" } else { "ACCESS SHARE" };
        format!("SET LOCAL lock_timeout = '{LOCK_TIMEOUT}'; LOCK TABLE {table} IN {mode} MODE")
    }

    /// Each of its rows has an operation's place, a [`Status`], and perhaps some bytes.
    pub(crate) fn sql(self, table: &str) -> String {
        let is_ours = "stored.holder = given.bytes";
        let is_free = format!("(stored.holder IS NULL OR {is_ours})");
        let is_over = format!("({is_free} OR (stored.lease_until >= now()) IS NOT TRUE)");
        match self {
            Self::Load => read(&format!(
                "SELECT substr(record, 1, given.number) AS bytes FROM {table}
                 WHERE key = given.key AND record IS NOT NULL LIMIT 1"
            )),
            Self::List => read(&format!(
                "SELECT convert_to(key, 'UTF8') AS bytes FROM {table}
                 WHERE key > given.key AND key <> 'default' AND record IS NOT NULL
                 ORDER BY key LIMIT given.number"
            )),
            // A lapsed lease's row is locked too, so that no grace passes while its holder is kept out.
            Self::Take => Change { statement: self, table, wanted: &is_over }.take(&is_free),
            Self::TakeOver => Change { statement: self, table, wanted: &is_over }.take(&is_over),
            Self::Renew => Change { statement: self, table, wanted: is_ours }
                .set(&format!("lease_until = {END}")),
            Self::Release => Change { statement: self, table, wanted: is_ours }.release(),
            // The lease is not checked: a holder that has lost it may have the only live token.
            Self::Save => {
                let wanted = "(stored.record IS NOT DISTINCT FROM given.previous
                               OR stored.record IS NOT DISTINCT FROM given.bytes)";
                Change { statement: self, table, wanted }.set("record = given.bytes")
            }
            Self::KeepDamaged => {
                let wanted = "stored.damaged IS DISTINCT FROM given.bytes";
                Change { statement: self, table, wanted }.set("damaged = given.bytes")
            }
        }
    }

    /// If a crash undoes a renewal or a release, the lease runs out by itself. All else must reach the
    /// disk, whatever the server is set to.
    fn synchronous_commit(self) -> &'static str {
        match self {
            Self::Renew | Self::Release => "'off'",
            _ => "coalesce(nullif(current_setting('synchronous_commit'), 'off'), 'on')",
        }
    }
}

/// A standby, and row-level security with no policy, would both answer without an error.
fn read(query: &str) -> String {
    format!(
        "{} found.bytes FROM {OPERATIONS}, LATERAL ({query}) AS found
         UNION ALL {} NULL WHERE current_setting('transaction_read_only') = 'on'
         UNION ALL {} NULL WHERE row_security_active($5::regclass)
             AND NOT EXISTS (SELECT FROM pg_policy WHERE polrelid = $5::regclass)",
        Status::Done.select("place"),
        Status::Standby.select("0"),
        Status::Hidden.select("0"),
    )
}

const END: &str = "clock_timestamp() + given.number * interval '1 millisecond'";
/// The first half lets the planner use the index, however little it knows of the table.
const IS_GIVEN: &str = "stored.key = ANY($1) AND stored.key = given.key";

/// A statement that locks the rows for which `wanted` holds, and passes over those that it cannot.
struct Change<'a> {
    statement: Statement,
    table: &'a str,
    wanted: &'a str,
}

impl Change<'_> {
    fn set(&self, values: &str) -> String {
        let done = format!("{} NULL::bytea FROM changed", Status::Done.select("place"));
        self.sql(&self.update(values, "true", "given.place"), &done)
    }

    /// A row that held only a lease goes with it.
    fn release(&self) -> String {
        let is_bare = "(stored.record IS NULL AND stored.damaged IS NULL)";
        let update = self.update(
            "holder = NULL, lease_until = NULL",
            &format!("NOT {is_bare}"),
            "given.place",
        );
        let changes = format!(
            "{update}, gone AS (DELETE FROM {} AS stored USING locked AS given
             WHERE {IS_GIVEN} AND {is_bare})",
            self.table
        );
        self.sql(&changes, &format!("{} NULL::bytea FROM changed", Status::Done.select("place")))
    }

    fn take(&self, condition: &str) -> String {
        let lease = format!("holder = given.bytes, lease_until = {END}");
        let changes = format!(
            "{}, inserted AS (INSERT INTO {} (key, holder, lease_until)
             SELECT key, bytes, {END} FROM given WHERE place NOT IN (SELECT place FROM present)
             ORDER BY key COLLATE \"C\" ON CONFLICT DO NOTHING RETURNING key)",
            self.update(&lease, condition, "given.place, stored.record"),
            self.table
        );
        let answers = format!(
            "{done} CASE WHEN sum(octet_length(record)) OVER (ROWS UNBOUNDED PRECEDING)
                 <= {PREFETCHED_BYTES} THEN record END FROM changed
             UNION ALL {done} NULL FROM given WHERE key IN (SELECT key FROM inserted)
             UNION ALL {held} NULL FROM present WHERE NOT is_wanted",
            done = Status::Done.select("place"),
            held = Status::Held.select("place"),
        );
        self.sql(&changes, &answers)
    }

    fn update(&self, values: &str, condition: &str, returned: &str) -> String {
        format!(
            "changed AS (UPDATE {} AS stored SET {values} FROM locked AS given
             WHERE {IS_GIVEN} AND {condition} RETURNING {returned})",
            self.table
        )
    }

    fn sql(&self, changes: &str, answers: &str) -> String {
        let Self { statement, table, wanted } = self;
        format!(
            "WITH settings AS (SELECT set_config('lock_timeout', '{LOCK_TIMEOUT}', true) AS timeout,
                 set_config('synchronous_commit', {}, true) AS commit),
             given AS (SELECT given.* FROM settings, {OPERATIONS}),
             present AS (SELECT place, is_wanted FROM given, LATERAL
                 (SELECT {wanted} AS is_wanted FROM {table} AS stored WHERE key = given.key LIMIT 1) AS it),
             locked AS (SELECT given.* FROM given, LATERAL (SELECT FROM {table} AS stored
                 WHERE key = given.key AND {wanted} FOR NO KEY UPDATE SKIP LOCKED) AS it),
             {changes} {answers}
             UNION ALL {} NULL FROM present WHERE is_wanted AND place NOT IN (SELECT place FROM locked)",
            statement.synchronous_commit(),
            Status::Locked.select("place"),
        )
    }
}
