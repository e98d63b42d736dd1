//! Drawing an entry's one allocation.

use object::{StrRef, ValueRef};
use sds::{draw_field, excerpt};

use super::{Entry, Head, INTEGER, Payload};
use crate::UsageMeasure;

impl Entry {
    /// Draws each field with its offset and its bytes. `measure` is the one that wrote the usage.
    pub(crate) fn draw(&self, measure: UsageMeasure, now_ms: i64) -> String {
        let (flags, size) = (self.0.head().flags, self.0.allocation_size());
        let (deadline, inline) = self.0.value().split_at(self.deadline_width());
        let (mut text, mut offset) = (format!("The entry, one allocation of {size} bytes\n"), 0);
        let mut field = |bytes: &[u8], meaning: String| {
            text += &draw_field(offset, bytes, meaning);
            offset += bytes.len();
        };

        let integer = if flags & INTEGER == 0 { "" } else { ", integer" };
        let timed = if deadline.is_empty() { "" } else { ", deadline" };
        let generation = self.generation();
        field(&[flags], format!("flags: snapshot generation {generation}{timed}{integer}"));
        let usage = match measure {
            UsageMeasure::Recency => {
                format!("LRU clock: idle for {} s", self.usage().idle_seconds(now_ms))
            }
            UsageMeasure::Frequency { decay_minutes, .. } => {
                format!(
                    "LFU count {}, and its minute",
                    self.usage().frequency(now_ms, decay_minutes)
                )
            }
        };
        field(&self.usage().bits().to_le_bytes()[..size_of::<Head>() - 1], usage);

        // The lengths of a short entry are in the table's pointer to it.
        if let lengths @ [_, ..] = self.0.length_bytes() {
            let (first, second) =
                lengths.split_at(1 + lengths.iter().take_while(|&&byte| byte >= 0x80).count());
            let has_pointer =
                if self.0.payload().is_some() { ", plus 1: a pointer follows" } else { "" };
            field(first, format!("key length {}, doubled{has_pointer}", self.key().len()));
            field(second, format!("{} bytes of deadline and string", self.0.value().len()));
        }
        field(self.key(), format!("key {}", excerpt(self.key())));
        if let Some(deadline_ms) = self.deadline_ms() {
            field(deadline, format!("deadline {deadline_ms}"));
        }
        match (self.0.payload(), self.value()) {
            (None, ValueRef::String(StrRef::Int(number))) => {
                field(inline, format!("value {number}"))
            }
            (None, _) => field(inline, format!("value {}", excerpt(inline))),
            // An address would tell a client where the server's memory lies.
            (Some(_), _) => {
                if offset + size_of::<Payload>() < size {
                    text += &draw_field(offset, &[], "padding");
                }
                let meaning = format!("{} bytes: a type and a pointer", size_of::<Payload>());
                text += &draw_field(size - size_of::<Payload>(), &[], meaning);
            }
        }
        text
    }
}
