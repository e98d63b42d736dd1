//! The `serde` feature. A `Dict` is a map and a `DictSet` a sequence, in no particular order. The
//! seed is secret, so it is not written, and what is read gets a random one.

use std::fmt;
use std::hash::Hash;
use std::marker::PhantomData;

use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Dict, DictSet};

impl<K: Serialize, V: Serialize> Serialize for Dict<K, V> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self)
    }
}

/// A key that comes twice is an error.
impl<'de, K: Deserialize<'de> + Hash + Eq, V: Deserialize<'de>> Deserialize<'de> for Dict<K, V> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Pairs(PhantomData))
    }
}

struct Pairs<K, V>(PhantomData<(K, V)>);

impl<'de, K: Deserialize<'de> + Hash + Eq, V: Deserialize<'de>> Visitor<'de> for Pairs<K, V> {
    type Value = Dict<K, V>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a map")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut pairs: A) -> Result<Self::Value, A::Error> {
        let mut dict = Dict::new();
        while let Some((key, value)) = pairs.next_entry()? {
            if dict.insert(key, value).is_some() {
                return Err(repeat("key", dict.len()));
            }
        }
        Ok(dict)
    }
}

impl<K: Serialize> Serialize for DictSet<K> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self)
    }
}

/// A member that comes twice is an error.
impl<'de, K: Deserialize<'de> + Hash + Eq> Deserialize<'de> for DictSet<K> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut set = Self::new();
        for member in Vec::deserialize(deserializer)? {
            if !set.insert(member) {
                return Err(repeat("member", set.len()));
            }
        }
        Ok(set)
    }
}

fn repeat<E: Error>(what: &str, index: usize) -> E {
    E::custom(format!("the {what} at index {index} repeats an earlier one"))
}
