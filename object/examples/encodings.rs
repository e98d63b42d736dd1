//! Shows a set and a list changing their encodings, and a list's interior being compressed.

use kermes_object::{End, Limits, List, ListNode, Set};

fn draw_node(node: ListNode<'_>) -> String {
    match node.expanded_size {
        Some(size) => format!("({size} -> {} bytes)", node.bytes.len()),
        None => format!("[{} bytes]", node.bytes.len()),
    }
}

fn draw_list(list: &List) {
    let nodes: Vec<String> = list.nodes().map(draw_node).collect();
    println!("  {:2} items  {:9}  {}", list.len(), list.encoding(), nodes.join(" <=> "));
}

fn main() {
    let mut limits = Limits::default();
    limits.set_max_listpack_entries = 4;
    limits.list_max_listpack_size = 4;
    limits.list_compress_depth = 1;

    println!("A set, with set-max-listpack-entries 4:");
    let mut set = Set::default();
    for member in ["5", "1", "3", "seven", "nine"] {
        set.insert(member.as_bytes(), &limits);
        println!("  add {member:5}  {:9}  {:3} bytes  {set:?}", set.encoding(), set.memory_usage());
    }

    println!("\nA list, with list-max-listpack-size 4 and list-compress-depth 1:");
    let mut list = List::default();
    for _ in 0..5 {
        list.push_many(End::Back, [&b"the same old story"[..]; 3].into_iter(), &limits);
        draw_list(&list);
    }
    for _ in 0..4 {
        list.pop(End::Front, 3, &limits, |_| ());
        draw_list(&list);
    }
    list.pop(End::Front, 1, &limits, |_| ());
    draw_list(&list);
}
