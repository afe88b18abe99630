//! Why a statement has failed, and so whom that concerns.

use tokenkeeper::{Error, ErrorKind};

pub(crate) enum Failure {
    /// The server cannot be reached, which concerns all who wait.
    Outage(Error),
    /// It concerns every row of the table.
    Table(Error),
    /// It may be about one row of the batch alone.
    Row(Error),
    /// Another transaction holds one row of the batch.
    RowLocked,
    /// Another transaction holds the table, or the server is slow.
    HeldUp,
}

impl From<tokio_postgres::Error> for Failure {
    fn from(cause: tokio_postgres::Error) -> Self {
        let code = cause.code().map(|it| it.code()).unwrap_or_default();
        match code.get(..2).unwrap_or_default() {
            _ if code == "55P03" => Self::RowLocked,
            // A deadlock, or a server whose transactions are serializable.
            "40" => Self::RowLocked,
            // The server's own `statement_timeout`, or an operator.
            _ if code == "57014" => Self::HeldUp,
            // Data, constraints, triggers, limits and damaged pages.
            "22" | "23" | "27" | "09" | "P0" | "54" | "XX" => Self::Row(explain(&cause)),
            // Names and privileges.
            "42" | "3F" | "55" => Self::Table(explain(&cause)),
            _ => Self::Outage(explain(&cause)),
        }
    }
}

/// A server's detail can quote a row, so only its message is passed on.
pub(crate) fn explain(cause: &tokio_postgres::Error) -> Error {
    match cause.as_db_error() {
        Some(said) => failed(format!("{} ({})", said.message(), said.code().code())),
        None => Error::from_cause(ErrorKind::Store, cause),
    }
}

pub(crate) fn failed(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Store, message)
}
