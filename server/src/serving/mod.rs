//! The way of a request, from the socket to the handler and back (book chapter 14).
//!
//! In reading order: `turn.rs`, `listeners.rs`, `requests.rs`, `admission.rs`, `call.rs`,
//! `changes.rs`, `gate.rs`, `replies.rs`. `replayed.rs` judges the errors of commands from the primary
//! or the AOF, and `lookups.rs` has those who wait for a host name.

mod admission;
mod call;
mod changes;
mod gate;
mod listeners;
mod lookups;
mod protection;
mod replayed;
mod replies;
mod requests;
mod source;
mod tls;
mod turn;

pub(crate) use gate::Gate;
pub(crate) use listeners::{Listeners, cannot_move, listen_on_port};
pub(crate) use lookups::{LOOKUP_PATIENCE, bind_host, resolve_bind};
pub(crate) use protection::BusAccess;
pub(crate) use replayed::{Failure, FailureKind, Replayed};
pub(crate) use requests::Batch;
pub(crate) use source::Source;
pub(crate) use tls::{Dialer, Tls, has_stalled};
