//! The `serde` feature. A list is the sequence of its items, and an item is its text, also if it is
//! held as an integer. That is written as bytes, or as a string if it is UTF-8 and the format is one
//! that people read, such as JSON.

use std::fmt;

use serde::de::{Error, SeqAccess, Visitor};
use serde::ser::SerializeSeq;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Item, Listpack, ListpackView, Ziplist};

/// No header, and no entry apart from its text, takes more bytes than this in either format.
const OVERHEAD_MAX: usize = 11;

impl Serialize for Item<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let bytes = self.text();
        match str::from_utf8(&bytes) {
            Ok(text) if serializer.is_human_readable() => serializer.serialize_str(text),
            _ => serializer.serialize_bytes(&bytes),
        }
    }
}

impl Serialize for ListpackView {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        // Some formats need the length first, which the iterator does not know.
        let mut items = serializer.serialize_seq(Some(self.len()))?;
        for item in self {
            items.serialize_element(&item)?;
        }
        items.end()
    }
}

impl Serialize for Listpack {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (**self).serialize(serializer)
    }
}

impl Serialize for Ziplist {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self)
    }
}

impl<'de> Deserialize<'de> for Listpack {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(texts(deserializer)?.iter().map(|text| &text.0).collect())
    }
}

impl<'de> Deserialize<'de> for Ziplist {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(texts(deserializer)?.iter().map(|text| &text.0).collect())
    }
}

/// The texts of a list's items, if its header is sure to be able to count their bytes.
fn texts<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<OwnedText>, D::Error> {
    let texts = Vec::<OwnedText>::deserialize(deserializer)?;
    let sizes = texts.iter().map(|text| text.0.len().saturating_add(OVERHEAD_MAX));
    match u32::try_from(sizes.fold(OVERHEAD_MAX, usize::saturating_add)) {
        Ok(_) => Ok(texts),
        Err(_) => Err(Error::custom("the items may not fit in the 4 GiB of a packed list")),
    }
}

struct OwnedText(Vec<u8>);

impl<'de> Deserialize<'de> for OwnedText {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            deserializer.deserialize_any(TextOrBytes)
        } else {
            deserializer.deserialize_byte_buf(TextOrBytes)
        }
    }
}

struct TextOrBytes;

impl<'de> Visitor<'de> for TextOrBytes {
    type Value = OwnedText;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("text or bytes")
    }

    fn visit_str<E>(self, text: &str) -> Result<OwnedText, E> {
        Ok(OwnedText(text.into()))
    }

    fn visit_bytes<E>(self, bytes: &[u8]) -> Result<OwnedText, E> {
        Ok(OwnedText(bytes.into()))
    }

    /// A format without a type for bytes writes them as numbers.
    fn visit_seq<A: SeqAccess<'de>>(self, mut bytes: A) -> Result<OwnedText, A::Error> {
        let mut text = Vec::new();
        while let Some(byte) = bytes.next_element()? {
            text.push(byte);
        }
        Ok(OwnedText(text))
    }
}
