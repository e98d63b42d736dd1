//! Shows an intset's bytes as wider members arrive and leave.

use kermes_intset::IntSet;

fn draw(title: &str, set: &IntSet) {
    let width = set.width_bytes();
    println!("{title}: {} members of {width} bytes", set.len());
    let (mut numbers, mut bytes) = (String::new(), String::new());
    for (number, member) in set.iter().zip(set.as_bytes()[8..].chunks(width)) {
        let hex: String = member.iter().map(|byte| format!("{byte:02x}")).collect();
        numbers += &format!("| {number:>0$} ", hex.len());
        bytes += &format!("| {hex} ");
    }
    println!("  {numbers}|\n  {bytes}|\n");
}

fn main() {
    let mut set = IntSet::from_iter([3, -1, 2]);
    draw("At first", &set);
    for wide in [70_000, -5_000_000_000] {
        set.insert(wide);
        draw(&format!("Insert {wide}"), &set);
    }
    set.remove(-5_000_000_000);
    draw("Remove it again (there is no downgrade)", &set);
}
