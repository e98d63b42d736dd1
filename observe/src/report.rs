//! The text of `INFO`.

use std::fmt::{Arguments, Display, Write};

use object::number::human_bytes;

/// Sections with lines of `name:value`.
#[derive(Debug, Default)]
pub struct Report(String);

/// A name or a value in a [`Report`]. `INFO` has hundreds, and most need none of `format!`'s work.
pub trait Term {
    /// Appends it to a line. A line break becomes a space, so that no user's text can forge a line.
    fn append_to(&self, line: &mut String);
}

macro_rules! integer_terms {
    ($($type:ty)*) => {$(
        impl Term for $type {
            fn append_to(&self, line: &mut String) {
                *line += itoa::Buffer::new().format(*self);
            }
        }
    )*};
}

integer_terms!(u8 u16 u32 u64 usize i32 i64 isize);

fn has_line_break(text: &str) -> bool {
    text.bytes().fold(false, |has, byte| has | matches!(byte, b'\r' | b'\n'))
}

impl Term for str {
    fn append_to(&self, line: &mut String) {
        match has_line_break(self) {
            true => *line += &self.replace(['\r', '\n'], " "),
            false => *line += self,
        }
    }
}

impl Term for String {
    fn append_to(&self, line: &mut String) {
        self.as_str().append_to(line);
    }
}

impl Term for dyn Display + '_ {
    fn append_to(&self, line: &mut String) {
        let start = line.len();
        write!(line, "{self}").expect("a string takes any text");
        if has_line_break(&line[start..]) {
            line.split_off(start).append_to(line);
        }
    }
}

impl Term for Arguments<'_> {
    fn append_to(&self, line: &mut String) {
        (self as &dyn Display).append_to(line);
    }
}

impl<T: Term + ?Sized> Term for &T {
    fn append_to(&self, line: &mut String) {
        (**self).append_to(line);
    }
}

impl Report {
    /// Starts a section.
    pub fn section(&mut self, title: &str) {
        let gap = if self.0.is_empty() { "" } else { "\r\n" };
        self.0.extend([gap, "# ", title, "\r\n"]);
    }

    /// Adds a line.
    pub fn field(&mut self, name: impl Term, value: impl Term) {
        name.append_to(&mut self.0);
        self.0.push(':');
        value.append_to(&mut self.0);
        self.0 += "\r\n";
    }

    /// A 1 or a 0.
    pub fn flag(&mut self, name: &str, value: bool) {
        self.field(name, u8::from(value));
    }

    /// A number of bytes, and the same for people to read.
    pub fn size(&mut self, name: &str, bytes: u64) {
        self.field(name, bytes);
        name.append_to(&mut self.0);
        self.field("_human", human_bytes(bytes));
    }

    /// Counters of things that Kermes never does. Dashboards expect them. Spaces separate the names.
    pub fn zeros(&mut self, names: &str) {
        for name in names.split_ascii_whitespace() {
            self.0.extend([name, ":0\r\n"]);
        }
    }
}

impl From<Report> for String {
    fn from(report: Report) -> Self {
        report.0
    }
}
