//! Inserts keys one by one, and draws both arrays while the table grows from 4 buckets to 8.

use kermes_dict::{Dict, Seed};

fn draw(dict: &Dict<u32, ()>, event: &str) {
    println!("{} keys: {event}\n{}", dict.len(), dict.draw(|key, ()| format!("the key {key}")));
}

fn main() {
    println!("{}", kermes_dict::table::LEGEND);
    let mut dict = Dict::with_seed(Seed::new(1));
    dict.extend((0..48).map(|key| (key, ())));
    draw(&dict, "twelve a bucket, so the table is full");
    dict.insert(48, ());
    draw(&dict, "the array becomes `old`, and one of twice the size stands beside it");
    while dict.is_rehashing() {
        let bucket = dict.stats().moved;
        dict.insert(dict.len() as u32, ());
        draw(&dict, &format!("the write splits old {bucket} into new {bucket} and {}", bucket + 4));
    }

    let next = |&cursor: &u64| Some(dict.scan(cursor, |_, ()| {})).filter(|&next| next != 0);
    let cursors = std::iter::successors(Some(0), next).map(|cursor| format!("{cursor:03b}"));
    println!("A scan visits the buckets in this order: {}", Vec::from_iter(cursors).join(" "));
    println!("The two halves of an old bucket are neighbours in it, so a resize loses no key.");
}
