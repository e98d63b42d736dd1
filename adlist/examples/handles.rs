//! Draws a list's slots through a removal by handle, the reuse of a slot, and a rotation.

use kermes_adlist::{Handle, List};

fn draw(title: &str, list: &List<&str>) {
    println!("{title}: {}", Vec::from_iter(list.iter().copied()).join(" <=> "));
    let row = |label: &str, field: &dyn Fn(Handle) -> String| {
        let mut cells = vec![String::new(); list.capacity()];
        list.handles().for_each(|node| cells[node.index()] = field(node));
        let cells: String = cells.iter().map(|cell| format!(" {cell:<5}|")).collect();
        println!("  {label:<9}|{cells}");
    };
    let link = |to: Option<Handle>| to.map_or("none".into(), |node| node.index().to_string());
    let slots: String = (0..list.capacity()).map(|slot| format!("{slot:<7}")).collect();
    println!("  slot       {slots}head = {}, tail = {}", link(list.head()), link(list.tail()));
    row("value", &|node| list[node].into());
    row("previous", &|node| link(list.previous(node)));
    row("next", &|node| link(list.next(node)));
    println!();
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
