//! The recipes of docs/sdks.md, docs/stores.md and docs/guides/mcp.md, one to a file.

pub mod codex;
pub mod github;
pub mod iceberg;
pub mod kube;
pub mod object_store;
pub mod progenitor;
pub mod rmcp;
pub mod sqlx;
pub mod transports;
