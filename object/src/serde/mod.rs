//! The `serde` feature. A value is written as its contents, whatever its encoding, and is read back
//! under the default [`Limits`].
//!
//! The types that are written and read differ in their strings: an [`Item`] is lent, and an [`Sds`]
//! is owned. Both are text where they can be, and bytes otherwise.

mod score;
mod stream;

use std::ops::ControlFlow;

use serde::ser::SerializeSeq;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

use crate::{
    ByType, ContentError, End, Hash, Item, Limits, List, Sds, Set, SortedSet, Str, StrRef, Stream,
    Value, ValueRef, sorted_set,
};
use score::Score;

/// A value with the name that `TYPE` gives it.
#[derive(Serialize, Deserialize)]
#[serde(rename = "Value", rename_all = "lowercase")]
enum Typed<AString, AList, ASet, AHash, ASortedSet, AStream> {
    String(AString),
    List(AList),
    Set(ASet),
    Hash(AHash),
    Zset(ASortedSet),
    Stream(AStream),
}

#[derive(Serialize, Deserialize)]
#[serde(rename = "Hash")]
struct HashParts<Text> {
    fields: Vec<(Text, Text)>,
    #[serde(default = "Vec::new")]
    deadlines_ms: Vec<(Text, i64)>,
}

/// An array or a value of a module's type is an error.
impl Serialize for ValueRef<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let typed = match self.by_type() {
            ByType::String(string) => Typed::String(string),
            ByType::List(list) => Typed::List(list),
            ByType::Set(set) => Typed::Set(set),
            ByType::Hash(hash) => Typed::Hash(hash),
            ByType::SortedSet(set) => Typed::Zset(set),
            ByType::Stream(stream) => Typed::Stream(stream),
            ByType::Module(_) => {
                let cause = format!("the type '{}' cannot be serialized", self.kind());
                return Err(ser::Error::custom(cause));
            }
        };
        typed.serialize(serializer)
    }
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.view().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(match Typed::<Str, List, Set, Hash, SortedSet, Stream>::deserialize(deserializer)? {
            Typed::String(string) => string.into(),
            Typed::List(list) => list.into(),
            Typed::Set(set) => set.into(),
            Typed::Hash(hash) => hash.into(),
            Typed::Zset(set) => set.into(),
            Typed::Stream(stream) => stream.into(),
        })
    }
}

impl Serialize for StrRef<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.item().serialize(serializer)
    }
}

impl Serialize for Str {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.view().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Str {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = Sds::deserialize(deserializer)?;
        Ok(match Item::new(&text) {
            Item::Int(number) => StrRef::Int(number).into(),
            Item::Bytes(_) => text.into(),
        })
    }
}

impl Serialize for List {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut items = serializer.serialize_seq(Some(self.len()))?;
        let walked = self.try_walk(.., End::Front, |item| match items.serialize_element(&item) {
            Ok(()) => ControlFlow::Continue(()),
            Err(error) => ControlFlow::Break(error),
        });
        match walked {
            ControlFlow::Continue(()) => items.end(),
            ControlFlow::Break(error) => Err(error),
        }
    }
}

impl<'de> Deserialize<'de> for List {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self::from_iter(Vec::<Sds>::deserialize(deserializer)?))
    }
}

impl Serialize for Set {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self)
    }
}

impl<'de> Deserialize<'de> for Set {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let members = Vec::<Sds>::deserialize(deserializer)?;
        let set = Self::from_iter(&members);
        if set.len() < members.len() {
            return Err(de::Error::custom(ContentError::Duplicate));
        }
        Ok(set)
    }
}

impl Serialize for Hash {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut parts = HashParts { fields: Vec::from_iter(self), deadlines_ms: Vec::new() };
        for &(field, _) in &parts.fields {
            if let Some(deadline_ms) = self.deadline_ms(&field.text()) {
                parts.deadlines_ms.push((field, deadline_ms));
            }
        }
        parts.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Hash {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (parts, limits) = (HashParts::<Sds>::deserialize(deserializer)?, Limits::default());
        let mut hash = Self::with_capacity(parts.fields.len(), &limits);
        for (field, value) in parts.fields {
            if !hash.insert(&field, &value, &limits) {
                return Err(de::Error::custom(ContentError::Duplicate));
            }
        }
        for (field, deadline_ms) in parts.deadlines_ms {
            if !hash.set_deadline(&field, deadline_ms, &limits) {
                return Err(de::Error::custom("a deadline is for a field that the hash lacks"));
            }
        }
        Ok(hash)
    }
}

impl Serialize for SortedSet {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter().map(|(member, score)| (member, Score(score))))
    }
}

impl<'de> Deserialize<'de> for SortedSet {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (members, limits) =
            (Vec::<(Sds, Score)>::deserialize(deserializer)?, Limits::default());
        let mut builder = sorted_set::Builder::with_capacity(members.len(), &limits);
        for (member, Score(score)) in members {
            builder.insert(&member, score).map_err(de::Error::custom)?;
        }
        Ok(builder.finish())
    }
}
