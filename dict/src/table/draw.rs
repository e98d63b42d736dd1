//! Drawing a table's buckets.
//!
//! A bucket is drawn as its slots: the tag of an element, `..` for a vacant slot, and `->` for the
//! link to the child that follows.

use std::collections::BTreeSet;
use std::fmt::Display;

use super::Table;
use crate::bucket::{Bucket, Tag};
use crate::level::Level;

/// The line that tells a reader what the slots in a table's drawing mean.
pub const LEGEND: &str =
    "  A slot has a byte of a hash, its tag; .. is vacant, -> leads to an overflow.\n";

/// Of a bigger array, a few buckets are drawn.
const WHOLE_BUCKETS_MAX: usize = 8;
/// A poor hash can make a chain of any length.
const CHAIN_BUCKETS_MAX: usize = 3;
const NAMED_ELEMENTS_MAX: usize = 4;

fn draw_chain<T>(first: &Bucket<T>) -> String {
    let mut text = String::new();
    for bucket in first.chain().take(CHAIN_BUCKETS_MAX) {
        let tags = bucket.tags().take(bucket.count());
        let mut slots: Vec<_> = tags.map(|tag| format!("{:02x}", tag.byte())).collect();
        slots
            .resize(bucket.slot_count(), if bucket.child().is_some() { "->" } else { ".." }.into());
        text += &format!("[{}]", slots.join(" "));
    }
    text
}

/// Draws the buckets at `wanted`, or all if they are few. Those before `moved` have been emptied.
fn draw_array<T>(name: &str, array: &Level<T>, moved: usize, wanted: &[usize]) -> String {
    let indexes: BTreeSet<_> = match array.buckets() {
        count @ ..=WHOLE_BUCKETS_MAX => (0..count).collect(),
        _ => wanted.iter().map(|index| index & array.mask).collect(),
    };
    let (mut text, mut next) = (String::new(), 0);
    for index in indexes.into_iter().chain([array.buckets()]) {
        if index > next {
            text += &format!("{name:>6} {:>8}\n", "...");
        }
        let chain = match array.bucket(index) {
            _ if index == array.buckets() => break,
            _ if index < moved => "moved".into(),
            Some(bucket) => draw_chain(bucket),
            None => "not allocated yet".into(),
        };
        text += &format!("{name:>6} {index:>8}  {chain}\n");
        next = index + 1;
    }
    text
}

impl<T> Table<T> {
    /// The number of buckets in the array that stays.
    pub fn bucket_count(&self) -> usize {
        self.new.buckets()
    }

    /// Draws the buckets, or in a big table a few of them, which during a rehash are those where it
    /// has come to. Then it names some elements with `label`. It takes O(1).
    ///
    /// A slot is drawn as the tag of its element, as `..` if it is vacant, and as `->` if it is the
    /// link to the child that follows.
    pub fn draw<'a, D: Display>(&'a self, label: impl Fn(&'a T) -> D) -> String {
        let (old, new, moved) = (self.old.buckets(), self.new.buckets(), self.moved);
        let mut text;
        let (name, array, first) = if self.is_rehashing() {
            text = format!("  A rehash from {old} buckets to {new} has moved {moved}.\n");
            let around = Vec::from_iter(moved.saturating_sub(2)..old.min(moved + 2));
            text += &draw_array("old", &self.old, moved, &around);
            // In a table that doubles, an old bucket is split between these two.
            let heirs: Vec<_> = around.iter().flat_map(|&index| [index, index + old]).collect();
            text += &draw_array("new", &self.new, 0, &heirs);
            ("old", &self.old, moved)
        } else {
            text = draw_array("bucket", &self.new, 0, &[0, 1, 2, 3, self.new.mask]);
            ("bucket", &self.new, 0)
        };
        if let Some(bucket) = array.bucket(first) {
            for (tag, element) in bucket.tags().zip(bucket.elements()).take(NAMED_ELEMENTS_MAX) {
                text += &format!("  In {name} {first}, {:02x} is {}\n", tag.byte(), label(element));
            }
        }
        text
    }

    /// Draws the one bucket that [`find`](Self::find) searches, and says what it finds there.
    pub fn draw_search(&self, hash: u64, is_it: impl FnMut(&T) -> bool) -> String {
        let (name, array) = match (self.is_rehashing(), self.is_in_old(hash)) {
            (false, _) => ("bucket", &self.new),
            (true, false) => ("new bucket", &self.new),
            (true, true) => ("old bucket", &self.old),
        };
        let Some(bucket) = self.home(hash) else {
            return "  No bucket is allocated for it.\n".into();
        };
        let (tag, index, count) = (Tag::of(hash), array.index(hash), array.buckets());
        let outcome = match bucket.find(tag, is_it) {
            Some((position, _)) => format!("found as element {position}"),
            None => "not found".into(),
        };
        let chain = draw_chain(bucket);
        format!("  Tag {:02x} in {name} {index} of {count}: {outcome}\n  {chain}\n", tag.byte())
    }
}
