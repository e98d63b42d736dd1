//! A score for `serde`. JSON has no infinity, so formats that people read get `"inf"` and `"-inf"`.

use std::fmt;

use serde::de::{Error, Unexpected, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

pub(super) struct Score(pub(super) f64);

impl Serialize for Score {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if self.0.is_infinite() && serializer.is_human_readable() {
            serializer.collect_str(&self.0)
        } else {
            serializer.serialize_f64(self.0)
        }
    }
}

impl<'de> Deserialize<'de> for Score {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            deserializer.deserialize_any(NumberOrText)
        } else {
            f64::deserialize(deserializer).map(Self)
        }
    }
}

struct NumberOrText;

impl Visitor<'_> for NumberOrText {
    type Value = Score;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(r#"a number, "inf" or "-inf""#)
    }

    fn visit_f64<E>(self, score: f64) -> Result<Score, E> {
        Ok(Score(score))
    }

    fn visit_i64<E>(self, score: i64) -> Result<Score, E> {
        Ok(Score(score as f64))
    }

    fn visit_u64<E>(self, score: u64) -> Result<Score, E> {
        Ok(Score(score as f64))
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Score, E> {
        text.parse().map(Score).map_err(|_| E::invalid_value(Unexpected::Str(text), &self))
    }
}
