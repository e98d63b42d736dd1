//! Drawing a set byte by byte.

use crate::IntSet;
use crate::buffer::HEADER_SIZE;

fn row(offset: usize, bytes: &[u8], meaning: &str) -> String {
    let hex: Vec<_> = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
    let hex = if bytes.is_empty() { "...".into() } else { hex.join(" ") };
    format!("{offset:>6}  {hex:<23}  {meaning}\n")
}

impl IntSet {
    /// Draws the header and the first `members_max` members: the offset of each field, its
    /// little-endian bytes, and their meaning.
    pub fn draw(&self, members_max: usize) -> String {
        let (bytes, width) = (self.as_bytes(), self.width_bytes());
        let mut text = row(0, &bytes[..4], &format!("each member takes {width} bytes"));
        text += &row(4, &bytes[4..HEADER_SIZE], &format!("count {}", self.len()));
        let mut offset = HEADER_SIZE;
        for member in self.iter().take(members_max) {
            text += &row(offset, &bytes[offset..][..width], &member.to_string());
            offset += width;
        }
        if self.len() > members_max {
            text += &row(offset, &[], &format!("and {} more", self.len() - members_max));
        }
        text
    }
}
