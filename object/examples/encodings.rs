//! Shows a string, a set, a hash and a list changing their encodings, and a list's interior being
//! compressed.

use kermes_object::{End, Hash, Limits, List, Set, StrRef, Value, ValueRef};

fn outline(step: &str, value: ValueRef<'_>) {
    println!("  {step:16}  {:9}  {}", value.encoding(), value.outline());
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
        let before = set.clone();
        set.insert(member.as_bytes(), &limits);
        if set.encoding() != before.encoding() {
            println!("\n{}", Value::from(before).draw(8));
        }
        outline(&format!("add {member}"), (&set).into());
    }
    println!("\n{}", Value::from(set).draw(8));

    println!("A hash converts for a value of over 8 bytes, and never back:");
    let mut hash = Hash::new();
    for name in ["Ada", "Ada Lovelace", "Ada"] {
        hash.insert(b"name", name.as_bytes(), &limits);
        outline(&format!("set {name}"), (&hash).into());
    }

    println!("\nA list has up to four items in a node, and converts back at two:");
    let mut list = List::new();
    for _ in 0..5 {
        list.push_many(End::Back, [&b"the same old story"[..]; 3], &limits);
        outline("push 3", (&list).into());
    }
    println!("\n{}", Value::from(list.clone()).draw(16));
    for count in [3, 3, 3, 3, 1] {
        list.pop(End::Front, count, &limits, |_| ());
        outline(&format!("pop {count}"), (&list).into());
    }
}
