//! Drawing either packed list, or a record, byte by byte.
//!
//! A row has an offset, up to eight bytes and their meaning. A `|` separates the parts of an entry.

use crate::{Item, ListpackView, Record, Ziplist};

const ROW_LEN: usize = 8;
/// Of a longer text, only the start is drawn.
const WHOLE_LEN_MAX: usize = 64;
const EXCERPT_WIDTH: usize = 24;

/// Rows for the bytes of one list, from its start on.
struct Sheet<'a> {
    bytes: &'a [u8],
    offset: usize,
    text: String,
}

impl<'a> Sheet<'a> {
    fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, offset: 0, text: String::new() }
    }

    fn row(&mut self, len: usize, hex: &str, meaning: &str) {
        self.text += format!("{:>6}  {hex:<23}  {meaning}", self.offset).trim_end();
        self.text.push('\n');
        self.offset += len;
    }

    /// Draws the next parts, which have these lengths.
    fn draw(&mut self, parts: &[usize], mut meaning: &str) {
        let marks =
            parts.iter().flat_map(|&len| (0..len).map(|at| if at == 0 { '|' } else { ' ' }));
        let bytes = marks.zip(&self.bytes[self.offset..]);
        let cells: Vec<_> = bytes.map(|(mark, byte)| format!("{mark}{byte:02x}")).collect();
        for row in cells.chunks(ROW_LEN) {
            self.row(row.len(), &row.concat()[1..], meaning);
            meaning = "";
        }
    }

    /// Draws an entry: the parts `before` its contents, the contents, and `after` bytes more.
    fn draw_entry(&mut self, before: &[usize], contents: usize, after: usize, meaning: &str) {
        if contents <= WHOLE_LEN_MAX {
            return self.draw(&[before, &[contents, after]].concat(), meaning);
        }
        let shown = ROW_LEN.saturating_sub(before.iter().sum());
        self.draw(&[before, &[shown]].concat(), meaning);
        self.row(contents - shown, "...", &format!("{} more bytes", contents - shown));
        self.draw(&[after], "its back length");
    }

    /// Passes over the entries that are left before the last `end_len` bytes.
    fn skip_rest(&mut self, end_len: usize) {
        if let left @ 1.. = self.bytes.len() - end_len - self.offset {
            self.row(left, "...", &format!("{left} bytes of further entries"));
        }
    }

    /// Passes over the entries that are left, and draws the end mark.
    fn finish(mut self) -> String {
        self.skip_rest(1);
        self.draw(&[1], "end");
        self.text
    }
}

fn describe(item: Item<'_>) -> String {
    let text = match item {
        Item::Int(number) => return format!("the integer {number}"),
        Item::Bytes(text) => text,
    };
    let mut shown = String::new();
    for byte in text.chunks(1) {
        let escaped = byte.escape_ascii().to_string();
        if shown.len() + escaped.len() > EXCERPT_WIDTH {
            return format!("\"{shown}\"...");
        }
        shown += &escaped;
    }
    format!("\"{shown}\"")
}

/// The header of either list stops counting at 65,535.
fn describe_count(field: &[u8]) -> String {
    match u16::from_le_bytes([field[0], field[1]]) {
        u16::MAX => "too many entries to count here".into(),
        count => format!("count {count}"),
    }
}

impl ListpackView {
    /// Draws the header, one entry for each of `labels`, and the end mark. An entry is drawn as
    /// `encoding|contents|back length`, and a small integer lies in its encoding.
    ///
    /// ```
    /// let pair = kermes_ziplist::Listpack::from_iter(["age", "36"]);
    /// assert_eq!(pair.draw(["field", "value"]), r#"
    ///      0  0e 00 00 00              size 14
    ///      4  02 00                    count 2
    ///      6  83|61 67 65|04           field: "age"
    ///     11  24|01                    value: the integer 36
    ///     13  ff                       end
    /// "#[1..]);
    /// ```
    pub fn draw<'a>(&self, labels: impl IntoIterator<Item = &'a str>) -> String {
        let (bytes, mut position) = (self.as_bytes(), self.start());
        let mut sheet = Sheet::new(bytes);
        sheet.draw(&[4], &format!("size {}", bytes.len()));
        sheet.draw(&[2], &describe_count(&bytes[4..]));
        for (label, item) in labels.into_iter().zip(self) {
            position = self.after(position);
            let (encoding, contents) = match (bytes[sheet.offset], item) {
                (0xC0..=0xDF, _) => (2, 0),
                (0xF1.., _) => (1, position.offset() - sheet.offset - 2),
                (_, Item::Int(_)) => (1, 0),
                (0xE0..=0xEF, Item::Bytes(text)) => (2, text.len()),
                (0xF0, Item::Bytes(text)) => (5, text.len()),
                (_, Item::Bytes(text)) => (1, text.len()),
            };
            let back_length = position.offset() - sheet.offset - encoding - contents;
            let meaning = format!("{label}: {}", describe(item));
            sheet.draw_entry(&[encoding], contents, back_length, &meaning);
        }
        sheet.finish()
    }
}

impl Record {
    /// Draws the header and the first `places_max` places, each as `encoding|contents`. The
    /// [names](Self::names) are a listpack, which draws itself.
    ///
    /// ```
    /// use kermes_ziplist::{Listpack, Record};
    ///
    /// let names = Listpack::from_iter(["id", "name", "age"]).into();
    /// let pairs = Listpack::from_iter(["id", "7", "name", "Ada", "age", "36"]);
    /// let mut record = Record::new(names, &pairs).unwrap();
    /// record.remove("id");
    /// assert_eq!(record.draw(8), r#"
    ///      0  0e 00 00 00              size 14
    ///      4  02 00                    count 2
    ///      6  01 00                    gaps 1
    ///      8  ff                       a gap
    ///      9  83|41 64 61              "name" is "Ada"
    ///     13  24                       "age" is the integer 36
    /// "#[1..]);
    /// ```
    pub fn draw(&self, places_max: usize) -> String {
        let (mut sheet, mut pairs) = (Sheet::new(self.as_bytes()), self.pairs());
        sheet.draw(&[4], &format!("size {}", self.as_bytes().len()));
        sheet.draw(&[2], &format!("count {}", self.len()));
        sheet.draw(&[2], &format!("gaps {}", self.gap_count()));
        for place in self.places().take(places_max) {
            let Some((body, (name, value))) = place.and_then(|body| Some((body, pairs.next()?)))
            else {
                sheet.draw(&[1], "a gap");
                continue;
            };
            let contents = match (body[0], value) {
                (_, Item::Bytes(text)) => text.len(),
                (0xF1.., _) => body.len() - 1,
                _ => 0,
            };
            let meaning = format!("{} is {}", describe(name), describe(value));
            sheet.draw_entry(&[body.len() - contents], contents, 0, &meaning);
        }
        sheet.skip_rest(0);
        sheet.text
    }
}

impl Ziplist {
    /// Draws the header, the first `entries_max` entries and the end mark. An entry is drawn as
    /// `size of the previous entry|encoding|contents`.
    pub fn draw(&self, entries_max: usize) -> String {
        let bytes = self.as_bytes();
        let mut sheet = Sheet::new(bytes);
        let tail = u32::from_le_bytes([bytes[4], bytes[5], bytes[6], bytes[7]]);
        sheet.draw(&[4], &format!("size {}", bytes.len()));
        sheet.draw(&[4], &format!("the last entry is at {tail}"));
        sheet.draw(&[2], &describe_count(&bytes[8..]));
        for entry in self.entries().take(entries_max) {
            let body = entry.size - entry.previous_size_width;
            let contents = if let Item::Bytes(text) = entry.item { text.len() } else { body - 1 };
            let meaning =
                format!("previous size {}, {}", entry.previous_size, describe(entry.item));
            sheet.draw_entry(&[entry.previous_size_width, body - contents], contents, 0, &meaning);
        }
        sheet.finish()
    }
}
