//! Drawing a sorted set.

use super::{Encoding, SortedSet};
use crate::Limits;
use crate::draw::{draw_listpack, outline_listpack};

impl SortedSet {
    /// The shape of the hash table, if the set has one.
    pub fn table_stats(&self) -> Option<dict::Stats> {
        let Encoding::Indexed(indexed) = &self.0 else { return None };
        Some(indexed.table_stats())
    }

    pub(crate) fn draw(&self, items_max: usize) -> String {
        match &self.0 {
            Encoding::Packed(packed) => {
                draw_listpack(packed.listpack(), &["member", "score"], items_max)
            }
            Encoding::Indexed(indexed) => indexed.draw(),
        }
    }

    pub(crate) fn outline(&self) -> String {
        match &self.0 {
            Encoding::Packed(packed) => outline_listpack(packed.listpack()),
            Encoding::Indexed(indexed) => indexed.outline(),
        }
    }

    pub(crate) fn next_conversion(&self, limits: &Limits) -> Vec<String> {
        let Encoding::Packed(_) = self.0 else { return Vec::new() };
        let (len_max, bytes_max) =
            (limits.zset_max_listpack_entries, limits.zset_max_listpack_value);
        vec![
            format!("To skiplist past {len_max} members (zset-max-listpack-entries)"),
            format!("To skiplist by a member of over {bytes_max} bytes (zset-max-listpack-value)"),
        ]
    }
}
