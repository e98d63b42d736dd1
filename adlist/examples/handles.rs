//! Draws a list's slots through a removal by handle, the reuse of a slot, and a rotation.

use kermes_adlist::List;

fn draw(title: &str, list: &List<&str>) {
    println!("{title}\n{}", list.draw(usize::MAX, |name| name));
}

fn main() {
    let mut clients = List::with_capacity(3);
    let [_, bob, _] = ["ann", "bob", "cat"].map(|name| clients.push_back(name));
    draw("Three clients", &clients);

    clients.remove(bob);
    draw("Remove bob by his handle, with no search", &clients);

    let dan = clients.push_back("dan");
    draw("Dan takes the free slot", &clients);
    println!("  bob's {bob:?} gives {:?}", clients.get(bob));
    println!("  dan's {dan:?} gives {:?}\n", clients.get(dan));

    clients.rotate_tail_to_head();
    draw("Rotate, which changes links and moves no value", &clients);
}
