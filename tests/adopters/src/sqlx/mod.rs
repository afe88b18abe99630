//! One recipe for two databases. It needs a pool's type, and the server's time in seconds.

#![expect(clippy::duplicate_mod)]

#[path = "."]
pub mod mariadb {
    pub type Pool = sqlx::MySqlPool;
    const NOW: &str = "UNIX_TIMESTAMP()";
    pub mod store;
}

#[path = "."]
pub mod sqlite {
    pub type Pool = sqlx::SqlitePool;
    const NOW: &str = "unixepoch()";
    pub mod store;
}
