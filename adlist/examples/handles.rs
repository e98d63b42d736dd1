//! Shows removal by handle, the reuse of a slot, and rotation.

use kermes_adlist::List;

fn draw(title: &str, list: &List<&str>) {
    let nodes: Vec<String> = list.iter().map(|name| format!("[{name}]")).collect();
    println!("{title:<26} head -> {} <- tail", nodes.join(" <=> "));
}

fn main() {
    let mut clients = List::new();
    let [_, bob, _] = ["ann", "bob", "cat"].map(|name| clients.push_back(name));
    draw("three clients", &clients);

    clients.remove(bob);
    draw("remove bob by handle", &clients);
    let dan = clients.push_back("dan");
    draw("dan takes bob's slot", &clients);
    println!("    bob: {bob:?} gives {:?}", clients.get(bob));
    println!("    dan: {dan:?} gives {:?}", clients.get(dan));

    for _ in 0..clients.len() {
        clients.rotate_tail_to_head();
        draw("rotate", &clients);
    }
}
