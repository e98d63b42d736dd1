//! Drawing a value as it lies in memory, and saying what would convert it.
//!
//! Each type has its part in a `draw.rs` of its own, and each structure draws itself.

use dict::Table;
use dict::table::LEGEND;
use ziplist::ListpackView;

use crate::{Limits, Value, ValueRef};

/// A number with its noun, which has a regular plural or ends in `y`.
pub(crate) fn counted(count: usize, noun: &str) -> String {
    match (count, noun.strip_suffix('y')) {
        (1, _) => format!("1 {noun}"),
        (_, Some(stem)) => format!("{count} {stem}ies"),
        (_, None) => format!("{count} {noun}s"),
    }
}

pub(crate) fn outline_listpack(listpack: &ListpackView) -> String {
    format!("a listpack of {}", counted(listpack.size_bytes(), "byte"))
}

pub(crate) fn outline_table<T>(table: &Table<T>) -> String {
    let state = if table.is_rehashing() { " in mid-rehash" } else { "" };
    format!("a table of {}{state}", counted(table.bucket_count(), "bucket"))
}

/// Draws up to `items_max` entries of a listpack, which repeat the pattern of `labels`.
pub(crate) fn draw_listpack(listpack: &ListpackView, labels: &[&str], items_max: usize) -> String {
    let entries = listpack.draw(labels.iter().copied().cycle().take(items_max));
    format!("The listpack (an entry is encoding|contents|back length)\n{entries}")
}

pub(crate) fn draw_table<T>(table: &Table<T>, label: impl Fn(&T) -> String) -> String {
    let load = table.len() as f64 / table.bucket_count().max(1) as f64;
    format!(
        "The table, at load factor {load:.1} for buckets of 7 slots\n{LEGEND}{}",
        table.draw(label)
    )
}

impl Value {
    /// Draws the value as it lies in memory. Of a listpack, an intset or a row of nodes it draws the
    /// first `items_max` items, so it takes no longer for a huge value than for a small one.
    ///
    /// The text is for people to read, and may change from release to release.
    ///
    /// ```
    /// use kermes_object::{Set, Value};
    ///
    /// let drawing = Value::from(Set::from_iter(["5", "1"])).draw(10);
    /// assert!(drawing.contains("    10  05 00                    5\n"));
    /// ```
    pub fn draw(&self, items_max: usize) -> String {
        match self {
            Self::String(string) => string.draw(),
            Self::List(list) => list.draw(items_max),
            Self::Set(set) => set.draw(items_max),
            Self::Hash(hash) => hash.draw(items_max),
            Self::SortedSet(set) => set.draw(items_max),
            Self::Stream(stream) => stream.draw(items_max),
            Self::Module(value) => value.draw(items_max),
        }
    }
}

impl ValueRef<'_> {
    /// What the value is and how it is kept, in a few words for people to read.
    ///
    /// ```
    /// use kermes_object::{Set, ValueRef};
    ///
    /// let set = Set::from_iter(["5", "70000"]);
    /// assert_eq!(ValueRef::from(&set).outline(), "a set of 2 members, in a 32-bit intset");
    /// ```
    pub fn outline(self) -> String {
        let (kind, element, form) = match self {
            Self::String(string) => return string.outline(),
            Self::List(list) => ("list", "item", list.outline()),
            Self::Set(set) => ("set", "member", set.outline()),
            Self::Hash(hash) => ("hash", "field", hash.outline()),
            Self::SortedSet(set) => ("sorted set", "member", set.outline()),
            Self::Stream(stream) => ("stream", "entry", counted(stream.blocks().len(), "block")),
            Self::Module(value) => (self.kind().name(), "element", value.outline()),
        };
        let article = if kind.starts_with(['a', 'e', 'i', 'o', 'u']) { "an" } else { "a" };
        format!("{article} {kind} of {}, in {form}", counted(self.element_count(), element))
    }

    /// What would change the value's encoding, with the names of Redis's settings and their values
    /// under `limits`. The text is for people to read, and has one line for each cause.
    pub fn next_conversion(self, limits: &Limits) -> String {
        let causes = match self {
            Self::String(string) => string.next_conversion(limits),
            Self::List(list) => list.next_conversion(limits),
            Self::Set(set) => set.next_conversion(limits),
            Self::Hash(hash) => hash.next_conversion(limits),
            Self::SortedSet(set) => set.next_conversion(limits),
            Self::Stream(_) => crate::stream::draw::next_conversion(limits),
            Self::Module(_) => Vec::new(),
        };
        if causes.is_empty() {
            return "  None. It keeps this encoding at any size, until it is loaded again.\n"
                .into();
        }
        causes.iter().map(|cause| format!("  {cause}\n")).collect()
    }
}
