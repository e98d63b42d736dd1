//! The `serde` feature. A list is the sequence of its entries. Its blocks and levels are not kept.

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::SkipList;

impl<T: Serialize> Serialize for SkipList<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self)
    }
}

/// The entries may come in any order, and are sorted by [`Ord`]. One that comes twice is an error.
impl<'de, T: Deserialize<'de> + Ord + Clone> Deserialize<'de> for SkipList<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut entries = Vec::<T>::deserialize(deserializer)?;
        entries.sort();
        match entries.array_windows().position(|[one, next]| one.cmp(next).is_eq()) {
            Some(rank) => Err(Error::custom(format!("the entry of rank {rank} occurs twice"))),
            None => Ok(Self::from_sorted(entries)),
        }
    }
}
