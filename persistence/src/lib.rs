#![doc = include_str!("../README.md")]

mod abandoned;
mod appending;
mod check;
mod contents;
mod decoding;
mod exporting;
mod host;
mod info;
mod installing;
mod job;
mod loading;
mod position;
mod precedence;
mod replay;
mod rewriting;
mod saving;
mod setting_aside;
mod settings;
mod snapshot;
mod state;
mod system;
mod transferring;
mod watching;

/// The format of the AOF, whose policies and disk the API takes.
pub use aof;
pub use appending::ShutdownObstacle;
pub use check::{check_aof, check_rdb};
/// The keyspace that is saved and loaded.
pub use db;
pub use host::{Activity, Event, Host, Owner, SystemHost};
pub use loading::{Duplicates, ExpiredKey, LoadedDump, Loader, ensure_ended};
pub use position::{History, HistoryId, Position, Restored};
/// The format of a dump, whose reader a load takes.
pub use rdb;
pub use replay::{ReplayFailure, ReplayFailureKind};
pub use saving::SaveFailed;
pub use settings::{OnReplayFailure, SavePoint, Settings, SnapshotMethod};
pub use snapshot::FileSink;
pub use state::{Counters, Persistence, Persister, WriteRefusal};
pub use transferring::Selection;
