#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

#[cfg(debug_assertions)]
mod audit;
mod cache;
mod deadlines;
mod digest;
mod disposal;
mod draw;
mod dropping;
mod entry;
mod eviction;
mod expiry;
mod fields;
mod key;
mod keyspace;
mod newer;
mod prefetch;
mod read;
mod record;
mod relocation;
mod sizes;
mod slots;
mod snapshot;
mod tables;
mod unchanged;
mod usage;
mod weighing;
mod write;

pub use cache::Cache;
pub use dict::Seed;
pub use disposal::Disposal;
pub use entry::Entry;
pub use eviction::{Candidates, Eviction, Order};
pub use key::{Key, KeyHash, SLOTS, slot_of};
pub use keyspace::{Counters, Expired, Keyspace, Overhead};
/// The value types that keys hold.
pub use object;
pub use read::{Database, WrongType};
pub use record::{Change, Changes, Class, Event, Interest, PreviousKey};
pub use relocation::Relocation;
pub use sizes::Histogram;
pub use snapshot::{FrozenEntry, Parcel};
pub use usage::{Usage, UsageMeasure};
pub use write::{Deadline, Edit};
