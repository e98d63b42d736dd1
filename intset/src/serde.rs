//! The `serde` feature. A set is the sequence of its members. Its width is not kept.

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::IntSet;

impl Serialize for IntSet {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self)
    }
}

/// The members may come in any order. One that comes twice is an error.
impl<'de> Deserialize<'de> for IntSet {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut members = Vec::<i64>::deserialize(deserializer)?;
        members.sort();
        match members.array_windows().find(|[one, next]| one == next) {
            Some([member, _]) => Err(Error::custom(format!("the member {member} occurs twice"))),
            None => Ok(Self::from_iter(members)),
        }
    }
}
