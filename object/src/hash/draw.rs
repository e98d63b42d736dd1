//! Drawing a hash, with the deadlines of its fields.

use sds::excerpt;

use super::{Deadlines, Encoding, Hash};
use crate::Limits;
use crate::cells::Pair;
use crate::draw::{counted, draw_listpack, draw_table, outline_listpack, outline_table};

impl Hash {
    pub(crate) fn draw(&self, items_max: usize) -> String {
        let label = |pair: &Pair| format!("{} = {}", excerpt(pair.key()), excerpt(pair.value()));
        let fields = match self.fields() {
            Encoding::Packed(listpack, _) => {
                draw_listpack(listpack, &["field", "value"], items_max)
            }
            // The list may have names of other keys, which this key's reader must not see.
            Encoding::Shared(record, _) => format!(
                "The listpack's values (an entry is encoding|contents). Other hashes share its names\n{}",
                record.draw(items_max.div_ceil(2))
            ),
            Encoding::Table(cells) => draw_table(cells.table(), label),
        };
        match self.deadlines() {
            None => fields,
            Some(Deadlines::Packed(listpack)) => {
                let labels = ["field", "deadline"].into_iter().cycle().take(items_max);
                let title = "The fields' deadlines, in a second listpack, earliest first";
                format!("{fields}\n{title}\n{}", listpack.draw(labels))
            }
            Some(Deadlines::Indexed(indexed)) => {
                let table = outline_table(indexed.by_field.table());
                let title = format!("The fields' deadlines, in {table} and in this skip list");
                format!("{fields}\n{title}\n{}", indexed.by_time.draw(|timer| timer.deadline_ms))
            }
        }
    }

    pub(crate) fn outline(&self) -> String {
        match self.fields() {
            Encoding::Packed(listpack, _) => outline_listpack(listpack),
            Encoding::Shared(record, _) => {
                format!("{} of values under shared names", counted(record.as_bytes().len(), "byte"))
            }
            Encoding::Table(cells) => outline_table(cells.table()),
        }
    }

    pub(crate) fn next_conversion(&self, limits: &Limits) -> Vec<String> {
        if !self.is_small() {
            return Vec::new();
        }
        let (len_max, bytes_max) =
            (limits.hash_max_listpack_entries, limits.hash_max_listpack_value);
        let by_deadline = match self.deadlines() {
            None => "To listpackex when a field gets a deadline",
            Some(_) => "To listpack when no field has a deadline",
        };
        vec![
            format!("To hashtable past {len_max} fields (hash-max-listpack-entries)"),
            format!(
                "To hashtable by a field or value of over {bytes_max} bytes (hash-max-listpack-value)"
            ),
            by_deadline.into(),
        ]
    }
}
