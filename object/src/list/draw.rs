//! Drawing a list: its nodes, and the bytes of the first.

use sds::{draw_field, excerpt};

use super::{Encoding, Fill, List, Node};
use crate::Limits;
use crate::draw::{counted, draw_listpack, outline_listpack};

fn describe(node: &Node) -> String {
    let stored = node.stored();
    let size = stored.expanded_size.unwrap_or(stored.bytes.len());
    let mut text = match stored.is_plain {
        true => format!("one plain item of {size} bytes"),
        false => format!("{} in a listpack of {size} bytes", counted(node.len(), "item")),
    };
    if stored.expanded_size.is_some() {
        text += &format!(", compressed to {}", stored.bytes.len());
    }
    text
}

impl List {
    pub(crate) fn draw(&self, items_max: usize) -> String {
        let nodes = match &self.0 {
            Encoding::Packed(listpack) => return draw_listpack(listpack, &["item"], items_max),
            Encoding::Linked(quicklist) => quicklist.nodes(),
        };
        let mut text =
            format!("The quicklist, from its head\n{}", nodes.draw(items_max / 4, describe));
        if let Some(head) = nodes.front() {
            text += "\nThe head's bytes\n";
            text += &match head.as_listpack() {
                Some(listpack) => listpack.draw(std::iter::repeat_n("item", items_max / 4)),
                None => draw_field(0, head.stored().bytes, excerpt(head.stored().bytes)),
            };
        }
        text
    }

    pub(crate) fn outline(&self) -> String {
        match &self.0 {
            Encoding::Packed(listpack) => outline_listpack(listpack),
            Encoding::Linked(list) => {
                format!("a quicklist of {}", counted(list.nodes().len(), "node"))
            }
        }
    }

    pub(crate) fn next_conversion(&self, limits: &Limits) -> Vec<String> {
        let (full, half) = match Fill::of(limits) {
            Fill::Items(items) => (
                format!("{} or {} bytes", counted(items, "item"), Fill::COUNTED_BYTES_MAX),
                counted(items / 2, "item"),
            ),
            Fill::Bytes(bytes) => (counted(bytes, "byte"), counted(bytes / 2, "byte")),
        };
        let setting = format!("(list-max-listpack-size {})", limits.list_max_listpack_size);
        match self.0 {
            Encoding::Packed(_) => vec![format!("To quicklist past {full} {setting}")],
            Encoding::Linked(_) if matches!(Fill::of(limits), Fill::Items(1)) => Vec::new(),
            Encoding::Linked(_) => {
                vec![format!("To listpack as one node of at most {half} {setting}")]
            }
        }
    }
}
