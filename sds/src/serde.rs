//! The `serde` feature. A string is bytes, or text if it is UTF-8 and the format is one that people
//! read, such as JSON.

use std::fmt;

use serde::de::{SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::Sds;

impl Serialize for Sds {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match str::from_utf8(self) {
            Ok(text) if serializer.is_human_readable() => serializer.serialize_str(text),
            _ => serializer.serialize_bytes(self),
        }
    }
}

impl<'de> Deserialize<'de> for Sds {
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
    type Value = Sds;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("text or bytes")
    }

    fn visit_str<E>(self, text: &str) -> Result<Sds, E> {
        Ok(text.into())
    }

    fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Sds, E> {
        Ok(bytes.into())
    }

    /// A format without a type for bytes writes them as numbers.
    fn visit_seq<A: SeqAccess<'de>>(self, mut bytes: A) -> Result<Sds, A::Error> {
        let mut string = Sds::new();
        while let Some(byte) = bytes.next_element()? {
            string.push(byte);
        }
        string.shrink_to_fit();
        Ok(string)
    }
}
