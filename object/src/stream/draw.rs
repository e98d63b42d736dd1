//! Drawing a stream: its blocks, the bytes of the last one, and its groups.

use sds::excerpt;

use super::block::Block;
use super::{ProducerCounters, Stream, StreamId};
use crate::Limits;
use crate::draw::counted;

fn describe((master, block): (&StreamId, &Block)) -> String {
    let ((live, deleted), size) = (block.counts(), block.listpack().size_bytes());
    format!("  {master}: {live} live and {deleted} deleted, in a listpack of {size} bytes\n")
}

impl Stream {
    pub(crate) fn draw(&self, items_max: usize) -> String {
        let (blocks, rows_max) = (&self.0.entries.blocks, items_max / 4);
        let mut text = String::from("The blocks, in a B-tree by their master ids\n");
        if let Some(last @ (_, block)) = blocks.last_key_value() {
            text.extend(blocks.iter().take(rows_max.min(blocks.len() - 1)).map(describe));
            if let Some(undrawn @ 1..) = (blocks.len() - 1).checked_sub(rows_max) {
                text += &format!("  ... and {undrawn} more before the last\n");
            }
            text += &describe(last);
            text += "\nThe last block (ms and seq count from its master id)\n";
            text += &block.listpack().draw(block.labels(items_max));
        } else {
            text += &format!("  There is none. The last id was {}.\n", self.last_id());
        }
        if self.groups().len() > 0 {
            text += "\nThe consumer groups\n";
        }
        for (name, group) in self.groups().take(rows_max) {
            let (name, last_id, pending) = (excerpt(name), group.last_id(), group.pending().len());
            let consumers = counted(group.consumers().len(), "consumer");
            text += &format!("  {name} has read up to {last_id}: {consumers}, {pending} pending");
            if let released @ 1.. = group.released_count() {
                text += &format!(", {released} of them released");
            }
            text += "\n";
        }
        if let Some(undrawn @ 1..) = self.groups().len().checked_sub(rows_max) {
            text += &format!("  ... and {undrawn} more\n");
        }
        if let ProducerCounters { producers, receipts: receipts @ 1.., .. } =
            self.producer_counters()
        {
            let (receipts, producers) =
                (counted(receipts, "message"), counted(producers, "idempotent producer"));
            text += &format!("\nIt remembers {receipts} of {producers}.\n");
        }
        text
    }
}

pub(crate) fn next_conversion(limits: &Limits) -> Vec<String> {
    let mut causes = vec!["None. A stream has one encoding.".to_owned()];
    if let count @ 1.. = limits.stream_node_max_entries {
        causes.push(format!("A new block starts past {count} entries (stream-node-max-entries)"));
    }
    if let bytes @ 1.. = limits.stream_node_max_bytes {
        causes.push(format!("A new block starts at {bytes} bytes (stream-node-max-bytes)"));
    }
    causes
}
