//! The way of a request through the parts (book chapter 14).
//!
//! In reading order: `turn.rs`, `connections.rs`, `batch.rs`, `requests.rs`, `admission.rs`, `checks.rs`
//! and `call.rs`. Then what comes beside a request: `waits.rs`, `lookups.rs`, `script_checks.rs`,
//! `script_host.rs`, `memory_limit.rs` and `chores.rs`.

mod admission;
mod batch;
mod call;
mod checks;
mod chores;
mod connections;
mod lookups;
mod memory_limit;
mod requests;
mod script_checks;
mod script_host;
mod turn;
mod waits;

pub(crate) use admission::{Admission, admit_inner, call_inner};
pub(crate) use batch::Batch;
pub(crate) use script_host::{Invocation, run_script};
