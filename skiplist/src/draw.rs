//! Drawing a list's towers and spans.

use std::fmt::Display;

use crate::SkipList;
use crate::node::HEAD;

/// The characters that a line has for nodes.
const LINE_WIDTH: usize = 56;
/// Of a longer block, only the first and the last entry are named.
const WHOLE_BLOCK_MAX: usize = 4;

impl<T> SkipList<T> {
    /// Draws the towers of as many nodes as fit on a line, with the span of each link in
    /// parentheses. The nodes are called A, B and so on, and `label` names entries of their blocks.
    /// It takes O(1).
    pub fn draw<'a, D: Display>(&'a self, label: impl Fn(&'a T) -> D) -> String {
        let column = self.len.to_string().len() + ">A-()-".len();
        let nodes: Vec<_> = ('A'..).zip(self.nodes().take(LINE_WIDTH / column)).collect();
        let undrawn = self.node_count() - nodes.len();
        let mut text = String::new();
        for level in (0..self.levels).rev() {
            let head = format!("head-({})", self.node(HEAD).link(level).span);
            text += &format!("  level {level:<2} {head:-<width$}", width = column + 2);
            for (name, node) in &nodes {
                let link = node.spans().nth(level).map(|span| format!(">{name}-({span})"));
                text += &format!("{:-<column$}", link.unwrap_or_default());
            }
            text += if undrawn == 0 { ">end\n" } else { "...\n" };
        }
        let mut rank = 0;
        for (name, node) in nodes {
            let entries = node.entries();
            let block = match entries {
                [first, .., last] if entries.len() > WHOLE_BLOCK_MAX => {
                    format!("{} ... {}", label(first), label(last))
                }
                _ => Vec::from_iter(entries.iter().map(|it| label(it).to_string())).join(", "),
            };
            text += &format!("  {name} holds {} from rank {rank}: {block}\n", entries.len());
            rank += entries.len();
        }
        if undrawn > 0 {
            text += &format!("  Nodes that are not drawn: {undrawn}\n");
        }
        text
    }
}
