//! The drawing of a key shows the bytes that lie in its entry, and the time that its timer fires.

#![allow(unsafe_code)]

use kermes_db::object::{Limits, Set};
use kermes_db::{Class, Deadline, Event, Keyspace, Seed, UsageMeasure};
use proptest::collection::vec;
use proptest::prelude::*;

const SET: Event = Event::new(Class::String, "set");
const NOW_MS: i64 = 1_700_000_000_000;

fn keyspace() -> Keyspace {
    let mut keyspace = Keyspace::new(1, Seed::new(1));
    keyspace.set_now_ms(NOW_MS);
    keyspace
}

fn draw(keyspace: &Keyspace, key: &[u8]) -> String {
    keyspace.draw(0, key.into(), &Limits::default(), 8).unwrap()
}

/// The offset, bytes and meaning of each row of the entry.
fn entry_rows(drawing: &str) -> Vec<(usize, Vec<u8>, &str)> {
    let lines = drawing.lines().skip_while(|line| !line.starts_with("The entry")).skip(1);
    let mut rows = Vec::new();
    for line in lines.take_while(|line| !line.is_empty()) {
        let hex = line[8..line.len().min(31)].split_whitespace().filter(|word| *word != "...");
        let bytes = hex.map(|word| u8::from_str_radix(word, 16).unwrap()).collect();
        rows.push((line[..6].trim().parse().unwrap(), bytes, line.get(33..).unwrap_or("")));
    }
    rows
}

proptest! {
    #[test]
    fn an_entry_is_drawn_as_it_lies_in_memory(
        key in vec(any::<u8>(), 1..65),
        // `None` stands for a set.
        value in prop::option::of(prop_oneof![
            vec(any::<u8>(), 0..65),
            (any::<i64>(), 0..64u32).prop_map(|(bits, shift)| (bits >> shift).to_string().into_bytes()),
        ]),
        deadline_ms in prop::option::of(prop_oneof![NOW_MS..NOW_MS + 9999, 1i64 << 48..i64::MAX]),
        is_lfu: bool,
    ) {
        let mut keyspace = keyspace();
        if is_lfu {
            keyspace.set_usage_measure(UsageMeasure::Frequency { log_factor: 10, decay_minutes: 1 });
        }
        let deadline = deadline_ms.map_or(Deadline::Clear, Deadline::At);
        match &value {
            Some(text) => keyspace.select(0).put_string((&key).into(), text.into(), deadline, SET),
            None => keyspace.select(0).put((&key).into(), Set::from_iter(["a"]), deadline, SET),
        }
        let drawing = draw(&keyspace, &key);
        let rows = entry_rows(&drawing);
        let row = |start| rows.iter().find(|row| row.2.starts_with(start));
        let key_at = row("key \"").unwrap().0;
        prop_assert_eq!(key_at, 4);

        let entry = keyspace.find(0, (&key).into()).unwrap();
        let drawn: Vec<u8> = rows.iter().flat_map(|row| row.1.clone()).collect();
        let width = deadline_ms.map_or(0, |it| if it >> 48 == 0 { 6 } else { 8 });
        let size = entry.memory_usage() - entry.owned_value().map_or(0, |it| it.memory_usage());
        prop_assert!(drawing.contains(&format!("one allocation of {size} bytes")), "{drawing}");
        match value {
            Some(_) => prop_assert_eq!(drawn.len(), size),
            None => prop_assert_eq!((drawn.len(), rows.last().unwrap().0), (key_at + key.len() + width, size - 24)),
        }
        // SAFETY: the key lies `key_at` bytes into its entry, all of which up to a payload is initialised.
        let real = unsafe { std::slice::from_raw_parts(entry.key().as_ptr().sub(key_at), drawn.len()) };
        prop_assert_eq!(&drawn[..], real);
        for (offset, bytes, _) in &rows {
            prop_assert!(bytes.is_empty() || real[*offset..].starts_with(bytes));
        }
        let expected = deadline_ms.map(|it| (it.to_le_bytes()[..width].to_vec(), format!("deadline {it}")));
        prop_assert_eq!(row("deadline").map(|row| (row.1.clone(), row.2.to_owned())), expected);
        prop_assert_eq!(rows[1].2, if is_lfu { "LFU count 5, and its minute" } else { "LRU clock: idle for 0 s" });
    }

    #[test]
    fn a_key_is_drawn_under_the_time_at_which_the_index_has_it(
        distances in vec((0..40u32, 0..1000i64, 0..3i64), 1..30),
    ) {
        let mut keyspace = keyspace();
        for (number, &(bits, extra, delay)) in distances.iter().enumerate() {
            let (key, deadline_ms) = (number.to_string(), NOW_MS + (1 << bits) + extra);
            keyspace.select(0).put_string((&key).into(), "v".into(), Deadline::At(deadline_ms), SET);
            // A deadline that is put off keeps its timer.
            keyspace.select(0).set_deadline((&key).into(), Some(deadline_ms + delay * 50), Event::EXPIRE);
        }
        for (time_ms, entry) in keyspace.expiry_index(0) {
            let (key, deadline_ms) = (entry.unwrap().key(), entry.unwrap().deadline_ms().unwrap());
            let drawing = keyspace.draw_timers(0, key.into()).unwrap();
            prop_assert!(drawing.contains(&format!("deadline is {deadline_ms}, in ")), "{drawing}");
            prop_assert!(drawing.contains(&format!("filed under {time_ms}, ")), "{drawing}");
            prop_assert_eq!(drawing.contains("is deleted"), time_ms > deadline_ms);
        }
    }
}

#[test]
fn the_search_for_a_timer_gives_up_in_a_crowded_index() {
    let mut keyspace = keyspace();
    for number in 0..3000 {
        let deadline = Deadline::At(NOW_MS + 8 * number);
        keyspace.select(0).put_string((&number.to_string()).into(), "v".into(), deadline, SET);
    }
    assert!(draw(&keyspace, b"0").contains("with 0 others."));
    keyspace.select(0).set_deadline("0".into(), Some(NOW_MS + 30_000), Event::EXPIRE);
    assert!(draw(&keyspace, b"0").contains("one of 3000, too many to search"));
}

#[test]
fn drawing_is_no_use_of_a_key_and_shows_one_that_has_expired() {
    let mut keyspace = keyspace();
    keyspace.select(0).put_string("k".into(), "v".into(), Deadline::At(NOW_MS + 500), SET);
    keyspace.set_now_ms(NOW_MS + 3000);
    for _ in 0..2 {
        let drawing = draw(&keyspace, b"k");
        assert!(drawing.contains("idle for 3 s") && drawing.contains(", 2.5 s ago."), "{drawing}");
    }
    assert_eq!(keyspace.counters(), Default::default());
    assert_eq!(keyspace.draw(0, "absent".into(), &Limits::default(), 8), None);
}

#[test]
fn a_long_entry_is_drawn_with_its_lengths() {
    let mut keyspace = keyspace();
    keyspace.select(0).put_string("key".into(), (&vec![b'v'; 200]).into(), Deadline::Clear, SET);
    let drawing = draw(&keyspace, b"key");
    assert_eq!(
        entry_rows(&drawing)[2..5],
        [
            (4, vec![6], "key length 3, doubled"),
            (5, vec![0xc8, 1], "200 bytes of deadline and string"),
            (7, b"key".to_vec(), "key \"key\""),
        ]
    );
}
