//! A drawing shows the real towers, and spans that are the true distances.

use kermes_skiplist::SkipList;
use proptest::prelude::*;

proptest! {
    #[test]
    fn each_link_spans_the_entries_up_to_the_next_tower_that_is_as_high(
        len in prop_oneof![0..30usize, 90..130usize], block_capacity in 2..9usize, seed: u64,
    ) {
        let mut list = SkipList::with_layout(block_capacity, seed);
        list.extend(0..len);
        let nodes: Vec<_> = list.nodes().collect();
        let column = len.to_string().len() + 6;
        let drawn = nodes.len().min(56 / column);
        // An entry is its own rank.
        let rank_of_next = |from: usize, level| {
            nodes[from..].iter().find(|it| it.spans().len() > level).map_or(len, |it| it.entries()[0])
        };
        let named = || ('A'..).zip(nodes[..drawn].iter().enumerate());

        let mut expected = String::new();
        for level in (0..nodes.iter().map(|it| it.spans().len()).max().unwrap_or(1)).rev() {
            expected += &format!("  level {level:<2} {:-<1$}", format!("head-({})", rank_of_next(0, level)), column + 2);
            for (name, (at, node)) in named() {
                let link = format!(">{name}-({})", rank_of_next(at + 1, level) - node.entries()[0]);
                expected += &format!("{:-<column$}", if node.spans().len() > level { &link } else { "" });
            }
            expected += if drawn == nodes.len() { ">end\n" } else { "...\n" };
        }
        for (name, (_, node)) in named() {
            let (first, count) = (node.entries()[0], node.entries().len());
            let all = Vec::from_iter((first..first + count).map(|it| it.to_string())).join(", ");
            let block = if count > 4 { format!("{first} ... {}", first + count - 1) } else { all };
            expected += &format!("  {name} holds {count} from rank {first}: {block}\n");
        }
        if drawn < nodes.len() {
            expected += &format!("  Nodes that are not drawn: {}\n", nodes.len() - drawn);
        }
        prop_assert_eq!(list.draw(|entry| entry), expected);
    }
}
