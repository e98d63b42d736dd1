//! Fills slabs, frees most of their blocks, moves the rest together, and gives the pages back.

use kermes_zmalloc::{
    Allocator, SparseSlabs, of_allocation, release_all, retained_bytes, used_bytes, wasted_bytes,
};

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

fn report(step: &str) {
    let [used, wasted, retained] =
        [used_bytes(), wasted_bytes(), retained_bytes()].map(|it| it >> 10);
    println!("{step:<28}{used:>9}{wasted:>9}{retained:>9}");
}

fn main() {
    for len in [38, 257, 5000, 100_000] {
        println!("A block of {len} bytes counts as {}.", of_allocation(len));
    }
    println!("\n{:<28}{:>9}{:>9}{:>9}", "In KB", "used", "wasted", "retained");

    let entries: Vec<Box<[u8]>> = (0..500_000).map(|_| [7; 38].into()).collect();
    report("500,000 entries");

    let mut kept = Vec::with_capacity(50_000);
    kept.extend(entries.into_iter().step_by(10));
    report("nine in ten freed");

    let sparse = SparseSlabs::new();
    for entry in &mut kept {
        if sparse.would_gain(entry.as_ptr()) {
            *entry = entry.clone();
        }
    }
    report("the rest moved together");

    release_all();
    report("empty slabs given back");
}
