//! Which release of Redis a value needs, so that a dump can have the oldest version that holds it.

use crate::ValueRef;
use crate::module::Origin;

/// A release of Redis whose dumps hold something that those of the one before cannot.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Release {
    /// Valkey reads its dumps too.
    #[default]
    Redis7_2,
    /// It added the deadlines of a hash's fields.
    Redis7_4,
    /// It added a stream's idempotent producers.
    Redis8_6,
    /// It added arrays, and pending entries that no consumer has.
    Redis8_8,
}

impl ValueRef<'_> {
    /// The oldest release of Redis that can hold the value.
    #[inline]
    pub fn needs(self) -> Release {
        match self {
            Self::Hash(hash) if hash.first_deadline_ms().is_some() => Release::Redis7_4,
            Self::Stream(stream) => stream.needs(),
            Self::Module(value) => match value.module_type().origin() {
                Origin::Module { .. } => Release::Redis7_2,
                Origin::Core { since, .. } => since,
            },
            _ => Release::Redis7_2,
        }
    }
}
