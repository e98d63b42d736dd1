//! Shows a string, a set, a hash and a list changing their encodings, and a list's interior being
//! compressed.

use kermes_object::{End, Hash, Limits, List, ListNode, Set, StrRef};

fn draw_node(node: ListNode<'_>) -> String {
    match node.expanded_size {
        Some(size) => format!("({size} as {})", node.bytes.len()),
        None => format!("[{}]", node.bytes.len()),
    }
}

fn draw_list(step: &str, list: &List) {
    let nodes: Vec<String> = list.nodes().map(draw_node).collect();
    println!("  {step:6}  {:2} items  {:9}  {}", list.len(), list.encoding(), nodes.join(" <=> "));
}

fn main() {
    let mut limits = Limits::default();
    limits.set_max_listpack_entries = 4;
    limits.hash_max_listpack_value = 8;
    limits.list_max_listpack_size = 4;
    limits.list_compress_depth = 1;

    println!("A string is an integer if it would be printed the same way again:");
    for text in ["10086", "010086", &"x".repeat(44), &"x".repeat(45)] {
        println!("  {:6}  {text}", StrRef::from(text).encoding());
    }

    println!("\nA set converts for a member that is no integer, and for a fifth one:");
    let mut set = Set::new();
    for member in ["5", "1", "3", "seven", "nine"] {
        set.insert(member.as_bytes(), &limits);
        println!("  add {member:5}  {:9}  {:3} bytes  {set:?}", set.encoding(), set.memory_usage());
    }

    println!("\nA hash converts for a value of over 8 bytes, and never back:");
    let mut hash = Hash::new();
    for name in ["Ada", "Ada Lovelace", "Ada"] {
        hash.insert(b"name", name.as_bytes(), &limits);
        println!("  {:9}  {:3} bytes  {hash:?}", hash.encoding(), hash.memory_usage());
    }

    println!("\nA list has up to four items in a node, and converts back at two.");
    println!("[n] is a listpack of n bytes, and (n as m) an inner one, compressed to m:");
    let mut list = List::new();
    for _ in 0..5 {
        list.push_many(End::Back, [&b"the same old story"[..]; 3], &limits);
        draw_list("push 3", &list);
    }
    for count in [3, 3, 3, 3, 1] {
        list.pop(End::Front, count, &limits, |_| ());
        draw_list(&format!("pop {count}"), &list);
    }
}
