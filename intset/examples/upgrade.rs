//! Shows an intset's bytes as wider members arrive and leave.

use kermes_intset::IntSet;

fn draw(title: &str, set: &IntSet) {
    let (header, members) = set.as_bytes().split_at(8);
    let labels = [format!("width {}", set.width_bytes()), format!("count {}", set.len())];
    let labels = labels.into_iter().chain(set.iter().map(|member| member.to_string()));
    let (mut meanings, mut bytes) = (String::new(), String::new());
    for (label, field) in labels.zip(header.chunks(4).chain(members.chunks(set.width_bytes()))) {
        let hex: String = field.iter().map(|byte| format!("{byte:02x}")).collect();
        meanings += &format!("| {label:>0$} ", hex.len());
        bytes += &format!("| {hex} ");
    }
    println!("{title} ({} bytes)\n  {meanings}|\n  {bytes}|\n", set.as_bytes().len());
}

fn main() {
    println!("Each field is shown above its bytes, which are little-endian.\n");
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
