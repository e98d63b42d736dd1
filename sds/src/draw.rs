//! Drawing bytes beside their meaning, and a string's allocation in that way.

use std::fmt::Display;

use crate::Sds;

const ROW_LEN: usize = 8;
/// Of a longer field, only the first two rows are drawn.
const WHOLE_LEN_MAX: usize = 64;
const EXCERPT_WIDTH: usize = 24;

/// Draws one field of an allocation: its offset, its bytes in hexadecimal, and what they mean.
///
/// A row has eight bytes, and a field of over 64 is cut short. Without bytes it draws `...`, for
/// memory whose contents mean nothing to a reader, such as spare room.
///
/// ```
/// let row = kermes_sds::draw_field(3, b"hi", "a greeting");
/// assert_eq!(row, "     3  68 69                    a greeting\n");
/// ```
pub fn draw_field(offset: usize, bytes: &[u8], meaning: impl Display) -> String {
    if bytes.is_empty() {
        return draw_row(offset, "...", meaning);
    }
    let shown = if bytes.len() > WHOLE_LEN_MAX { &bytes[..2 * ROW_LEN] } else { bytes };
    let (mut text, mut meaning) = (String::new(), meaning.to_string());
    for (offset, row) in (offset..).step_by(ROW_LEN).zip(shown.chunks(ROW_LEN)) {
        let hex: Vec<_> = row.iter().map(|byte| format!("{byte:02x}")).collect();
        text += &draw_row(offset, &hex.join(" "), &meaning);
        meaning.clear();
    }
    if let left @ 1.. = bytes.len() - shown.len() {
        text += &draw_row(offset + shown.len(), "...", format!("{left} more bytes"));
    }
    text
}

fn draw_row(offset: usize, hex: &str, meaning: impl Display) -> String {
    format!("{offset:>6}  {hex:<23}  {meaning}").trim_end().to_owned() + "\n"
}

/// The start of `bytes` in quotes, in at most 24 characters. What is not printable ASCII is escaped.
///
/// ```
/// assert_eq!(kermes_sds::excerpt(b"a\n"), r#""a\n""#);
/// assert_eq!(kermes_sds::excerpt(&[b'x'; 25]), r#""xxxxxxxxxxxxxxxxxxxxxxxx"..."#);
/// ```
pub fn excerpt(bytes: &[u8]) -> String {
    let mut shown = String::new();
    for byte in bytes.chunks(1) {
        let escaped = byte.escape_ascii().to_string();
        if shown.len() + escaped.len() > EXCERPT_WIDTH {
            return format!("\"{shown}\"...");
        }
        shown += &escaped;
    }
    format!("\"{shown}\"")
}

impl Sds {
    /// Draws the string's allocation as it lies in memory, field by field.
    pub fn draw(&self) -> String {
        let header = self.header_bytes();
        let (width, fields) = header.split_at(1);
        let (length, capacity) = fields.split_at(fields.len() / 2);
        let mut text = draw_field(0, width, format!("width {} of the next two", length.len()));
        text += &draw_field(1, length, format!("length {}", self.len()));
        text += &draw_field(1 + length.len(), capacity, format!("capacity {}", self.capacity()));
        if !self.is_empty() {
            text += &draw_field(header.len(), self, excerpt(self));
        }
        if let spare @ 1.. = self.capacity() - self.len() {
            text += &draw_field(header.len() + self.len(), &[], format!("spare room for {spare}"));
        }
        text
    }
}
