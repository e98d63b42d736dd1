//! Drawing a set.

use sds::excerpt;

use super::{Encoding, Set};
use crate::Limits;
use crate::draw::{draw_listpack, draw_table, outline_listpack, outline_table};

impl Set {
    pub(crate) fn draw(&self, items_max: usize) -> String {
        match &self.0 {
            Encoding::Ints(ints) => format!("The intset\n{}", ints.draw(items_max)),
            Encoding::Packed(listpack) => draw_listpack(listpack, &["member"], items_max),
            Encoding::Table(cells) => draw_table(cells.table(), |pair| excerpt(pair.key())),
        }
    }

    pub(crate) fn outline(&self) -> String {
        match &self.0 {
            Encoding::Ints(ints) => format!("a {}-bit intset", 8 * ints.width_bytes()),
            Encoding::Packed(listpack) => outline_listpack(listpack),
            Encoding::Table(cells) => outline_table(cells.table()),
        }
    }

    pub(crate) fn next_conversion(&self, limits: &Limits) -> Vec<String> {
        let (ints_max, len_max) = (limits.set_max_intset_entries, limits.set_max_listpack_entries);
        let bytes_max = limits.set_max_listpack_value;
        let too_long =
            format!("To hashtable by a member of over {bytes_max} bytes (set-max-listpack-value)");
        match &self.0 {
            Encoding::Ints(ints) => {
                let is_short = |number| crate::Item::Int(number).text_len() <= bytes_max;
                let mut ends = ints.iter().take(1).chain(ints.iter().next_back());
                let fits = ints.len() < len_max && ends.all(is_short);
                let target = if fits { "listpack" } else { "hashtable" };
                vec![
                    format!("To hashtable past {ints_max} members (set-max-intset-entries)"),
                    format!(
                        "To {target} by a member that is no integer (set-max-listpack-entries {len_max})"
                    ),
                    too_long,
                ]
            }
            Encoding::Packed(_) => {
                vec![
                    format!("To hashtable past {len_max} members (set-max-listpack-entries)"),
                    too_long,
                ]
            }
            Encoding::Table(_) => Vec::new(),
        }
    }
}
