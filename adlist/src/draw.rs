//! Drawing a list's slots and the links between them.

use std::fmt::Display;

use crate::{Handle, List};

impl<T> List<T> {
    /// Draws a row for each node from head to tail: its slot, its two links, and what `label` says of
    /// its value. Of a longer list it draws the first `nodes_max` nodes and the tail.
    pub fn draw<'a, D: Display>(&'a self, nodes_max: usize, label: impl Fn(&'a T) -> D) -> String {
        let slot = |to: Option<Handle>| to.map_or("none".into(), |node| node.index().to_string());
        let row = |node: Handle| {
            let (previous, next) = (slot(self.previous(node)), slot(self.next(node)));
            format!("{:>6}  {previous:>8}  {next:>6}  {}\n", node.index(), label(&self[node]))
        };
        let mut text = String::from("  slot  previous    next\n");
        text.extend(self.handles().take(nodes_max).map(row));
        if let Some(undrawn @ 1..) = self.len().checked_sub(nodes_max) {
            if undrawn > 1 {
                text += &format!("{:26}... and {} more before the tail\n", "", undrawn - 1);
            }
            text.extend(self.tail().map(row));
        }
        text
    }
}
