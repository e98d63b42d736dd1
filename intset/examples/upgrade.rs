//! Shows an intset's bytes as wider members arrive and leave.

use kermes_intset::IntSet;

fn draw(title: &str, set: &IntSet) {
    println!("{title}\n{}", set.draw(usize::MAX));
}

fn main() {
    println!("Each row is a field: its offset, its little-endian bytes, and their meaning.\n");
    let mut set = IntSet::from([3, -1]);
    draw("At first", &set);
    set.insert(2);
    draw("2 fits in 16 bits, and goes into its place", &set);
    set.insert(70_000);
    draw("70000 does not: every member is upgraded to 32 bits", &set);
    set.remove(70_000);
    draw("Removing it does not downgrade them", &set);
    set.insert(-5_000_000_000);
    draw("A member that causes an upgrade is always the first or the last", &set);
}
