//! Follows a few keys through the index of deadlines, lazy and periodic expiry, and eviction, with
//! what the record of changes says after each step.

use std::collections::BTreeMap;

use kermes_db::object::Limits;
use kermes_db::{
    Candidates, Changes, Class, Deadline, Entry, Event, Eviction, Interest, Keyspace, Order, Seed,
};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

const SET: Event = Event::new(Class::String, "set");

fn set(keyspace: &mut Keyspace, key: &str, deadline: Deadline) {
    keyspace.select(0).put_string(key.into(), "value".into(), deadline, SET);
}

/// A key, and its deadline after an `@`.
fn label(entry: &Entry) -> String {
    let deadline = entry.deadline_ms().map_or(String::new(), |time| format!("@{time}"));
    format!("{}{deadline}", entry.key().escape_ascii())
}

fn draw_keys(keyspace: &Keyspace, label: impl Fn(&Entry) -> String) {
    let mut keys: Vec<_> = keyspace.entries(0).map(label).collect();
    keys.sort();
    println!("  table   {}", keys.join("  "));
}

/// Ends a command as a server does, and prints what it has recorded.
fn draw_record(keyspace: &mut Keyspace) {
    let mut changes = Changes::new();
    keyspace.settle();
    keyspace.take_changes(&mut changes);
    let lines = changes.iter().map(|it| format!("{} {}", it.event.name(), it.key.escape_ascii()));
    let lines = Vec::from_iter(lines).join(", ");
    println!("  record  {}", if lines.is_empty() { "-" } else { &lines });
}

fn draw(keyspace: &mut Keyspace, step: &str) {
    println!("\nAt {} ms. {step}", keyspace.now_ms());
    draw_record(keyspace);
    draw_keys(keyspace, label);
    let mut buckets = BTreeMap::<_, Vec<_>>::new();
    for (fires_ms, entry) in keyspace.expiry_index(0) {
        buckets.entry(fires_ms).or_default().push(entry.map_or("(gone)".into(), label));
    }
    let buckets = buckets.iter().map(|(time, keys)| format!(" {time}: {} |", keys.join(" ")));
    println!("  index   |{}", String::from_iter(buckets));
}

fn expire_at(keyspace: &mut Keyspace, now_ms: i64) {
    keyspace.set_now_ms(now_ms);
    while keyspace.expire_due() {}
}

fn main() {
    let mut keyspace = Keyspace::new(1, Seed::new(1));
    keyspace.set_interest(Interest::Misses);
    for (key, deadline_ms) in [("a", 100), ("b", 103), ("c", 200), ("d", 205), ("far", 600_000)] {
        set(&mut keyspace, key, Deadline::At(deadline_ms));
    }
    draw(&mut keyspace, "Near deadlines share buckets of 8 ms. A far one is filed early.");

    keyspace.select(0).set_deadline("c".into(), Some(900), Event::EXPIRE);
    keyspace.select(0).remove("d".into(), Event::DEL);
    draw(&mut keyspace, "c is put off and d deleted. Neither touches the index.");

    let drawing = keyspace.draw(0, "c".into(), &Limits::default(), 8);
    print!("\n{}", drawing.expect("c exists"));

    keyspace.set_now_ms(101);
    let found = keyspace.select(0).read_entry("a".into()).is_some();
    draw(&mut keyspace, &format!("Lazy expiry: a read of a (found: {found}) deletes it."));

    expire_at(&mut keyspace, 250);
    draw(&mut keyspace, "Periodic expiry empties the due buckets: b goes, and c is filed again.");

    expire_at(&mut keyspace, 590_000);
    draw(&mut keyspace, "The far key's time nears, so it is filed precisely.");

    keyspace.flush(0);
    keyspace.set_interest(Interest::Removals);
    for (second, key) in (600..).step_by(10).zip(["k1", "k2", "k3", "k4", "k5"]) {
        keyspace.set_now_ms(second * 1000);
        set(&mut keyspace, key, Deadline::Clear);
    }
    keyspace.set_now_ms(650_000);
    keyspace.select(0).read_entry("k1".into());
    println!("\nEviction. Five new keys were written in turn, and k1 has just been read.");
    let (mut rng, lru) =
        (SmallRng::seed_from_u64(1), Eviction::new(Candidates::All, Order::Coldest));
    let idle =
        |entry: &Entry| format!("{} idle {}s", label(entry), entry.usage().idle_seconds(650_000));
    draw_keys(&keyspace, idle);
    for _ in 0..3 {
        keyspace.evict_one(lru, |n| rng.random_range(0..n));
        draw_record(&mut keyspace);
        draw_keys(&keyspace, idle);
    }
}
