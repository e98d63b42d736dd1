//! The text of `INFO`.

use std::fmt::{Display, Write};

use object::number::human_bytes;

/// Sections with lines of `name:value`.
#[derive(Debug, Default)]
pub struct Report(String);

impl Report {
    /// Starts a section.
    pub fn section(&mut self, title: &str) {
        let gap = if self.0.is_empty() { "" } else { "\r\n" };
        self.0 += &format!("{gap}# {title}\r\n");
    }

    /// Adds a line. A line break in either part becomes a space, so that no user's text can forge a line.
    pub fn field(&mut self, name: impl Display, value: impl Display) {
        let start = self.0.len();
        write!(self.0, "{name}:{value}").expect("a string takes any text");
        if self.0.as_bytes()[start..].iter().fold(false, |has, byte| has | b"\r\n".contains(byte)) {
            let line = self.0.split_off(start);
            self.0 += &line.replace(['\r', '\n'], " ");
        }
        self.0 += "\r\n";
    }

    /// A 1 or a 0.
    pub fn flag(&mut self, name: &str, value: bool) {
        self.field(name, u8::from(value));
    }

    /// A number of bytes, and the same for people to read.
    pub fn size(&mut self, name: &str, bytes: u64) {
        self.field(name, bytes);
        self.field(format_args!("{name}_human"), human_bytes(bytes));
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
