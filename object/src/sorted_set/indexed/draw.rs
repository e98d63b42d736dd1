//! Drawing the two structures of a big sorted set.

use sds::excerpt;

use super::Indexed;
use crate::draw::{counted, draw_table, outline_table};
use crate::number::format_double;

fn label(name: &[u8], score: f64) -> String {
    format!("{} at {}", excerpt(name), format_double(score))
}

impl Indexed {
    pub(in crate::sorted_set) fn table_stats(&self) -> dict::Stats {
        self.table.stats()
    }

    pub(in crate::sorted_set) fn draw(&self) -> String {
        format!(
            "The skip list, which keeps the order (a link has its span)\n{}\n{}",
            self.list.draw(|entry| label(entry.name(), entry.score)),
            draw_table(&self.table, |member| label(member.name(), member.score())),
        )
    }

    pub(in crate::sorted_set) fn outline(&self) -> String {
        let nodes = counted(self.list.node_count(), "node");
        format!("a skip list of {nodes} and {}", outline_table(&self.table))
    }
}
