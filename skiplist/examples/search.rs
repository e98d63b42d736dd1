//! Draws a small skip list, and the way that one search takes through its levels.
//!
//! `cargo run -p kermes-skiplist --example search -- 61`

use kermes_skiplist::{NodeView, SkipList};

fn main() -> Result<(), String> {
    let wanted: u32 = match std::env::args().nth(1) {
        Some(text) => text.parse().map_err(|_| format!("expected a number, not {text}"))?,
        None => 61,
    };
    let mut list = SkipList::with_layout(4, 5);
    list.extend((1..=18).map(|step| step * 37 % 100));
    let nodes: Vec<_> = list.nodes().collect();

    // The list asks this closure about every entry that it looks at, so the trace is the real one.
    let mut compared = Vec::new();
    let rank = list.partition_point(|&entry| {
        compared.push(entry);
        entry < wanted
    });

    println!("Each link shows the entries that it spans.\n\n{}", list.draw(|entry| entry));
    let levels = nodes.iter().map(|node| node.spans().len()).max().unwrap_or(0);
    println!("Looking for {wanted}:");
    narrate(&nodes, levels, wanted, &compared);
    let verdict = if list.contains(&wanted) { "has" } else { "is absent, and would have" };
    println!("{wanted} {verdict} rank {rank}.");
    Ok(())
}

/// Lays the recorded comparisons over the drawing. Those that are left took place in the block.
fn narrate(nodes: &[NodeView<u32>], levels: usize, wanted: u32, compared: &[u32]) {
    let mut compared = compared.iter().peekable();
    let (mut passed, mut rank) = (0usize, 0);
    for level in (0..levels).rev() {
        for (index, node) in nodes.iter().enumerate().skip(passed) {
            if node.spans().len() <= level {
                continue;
            }
            let Some(&first) = compared.next_if_eq(&&node.entries()[0]) else { break };
            if first >= wanted {
                println!("  level {level}: {first} is too far, go down");
                break;
            }
            passed = index + 1;
            rank = nodes[..index].iter().map(|node| node.entries().len()).sum();
            println!("  level {level}: {first} is lower, go there; the spans so far make {rank}");
        }
    }
    if let Some(index) = passed.checked_sub(1) {
        let (block, rest) = (nodes[index].entries(), Vec::from_iter(compared));
        println!("  block {block:?}, which starts at rank {rank}: compare with {rest:?}");
    }
}
