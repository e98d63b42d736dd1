//! A frozen value, read while random writes change the live one, against a copy taken at the freeze.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};

use kermes_object::frozen::{Frozen, Meter};
use kermes_object::stream::{Claim, Group, Keep, NewId, StreamId, Trim};
use kermes_object::*;
use proptest::prelude::*;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

/// Makes random changes to a value of any type.
struct Writer {
    rng: SmallRng,
    limits: Limits,
    /// How many different members there may be.
    names: usize,
}

impl Writer {
    fn new(seed: u64) -> Self {
        let (mut rng, mut limits) = (SmallRng::seed_from_u64(seed), Limits::default());
        limits.seed = Seed::new(seed.into());
        limits.hash_max_listpack_entries = 8;
        limits.list_max_listpack_size = 4;
        limits.list_compress_depth = rng.random_range(0..2);
        limits.stream_node_max_entries = 3;
        Self { names: rng.random_range(300..3000), rng, limits }
    }

    fn below(&mut self, end: usize) -> usize {
        self.rng.random_range(0..end.max(1))
    }

    fn text(&mut self) -> Vec<u8> {
        let number = self.below(self.names);
        // Some are longer than a piece, so that the reader has to stop inside a bucket.
        let padding = if number.is_multiple_of(97) { 40_000 } else { number % 30 };
        format!("{number}{}", "-".repeat(padding)).into_bytes()
    }

    fn build(&mut self, kind: Kind) -> Value {
        let mut value = match kind {
            Kind::String if self.rng.random() => Str::from(Bytes::from(vec![7; 300_000])).into(),
            Kind::String => Str::from(&[7; 300_000][..]).into(),
            Kind::List => List::new().into(),
            Kind::Set => Set::new().into(),
            Kind::Hash => Hash::new().into(),
            Kind::SortedSet => SortedSet::new().into(),
            Kind::Stream => Stream::new().into(),
            other => unreachable!("no test for a {other}"),
        };
        if kind != Kind::String {
            (0..self.names).for_each(|_| self.apply(&mut value, 0));
            (0..self.names / 3).for_each(|_| self.change_a_little(&mut value));
        }
        value
    }

    fn change_a_little(&mut self, value: &mut Value) {
        let step = self.below(7);
        self.apply(value, step);
    }

    fn change(&mut self, value: &mut Value) {
        match self.below(400) {
            0 => (0..2 * self.names).for_each(|_| self.apply(value, 0)),
            1 | 2 => self.apply(value, 7),
            _ => self.change_a_little(value),
        }
    }

    /// Step 0 adds, and step 7 removes most of the value.
    fn apply(&mut self, value: &mut Value, step: usize) {
        let (text, other, number) = (self.text(), self.text(), self.below(self.names));
        let (end, limits) = ([End::Front, End::Back][self.below(2)], &self.limits.clone());
        match value {
            Value::String(string) => match step {
                0 => string.append(&text[..1]),
                7 => string.edit().truncate(number),
                _ => {
                    let start = self.below(string.view().len() + 10);
                    string.edit_range(start..start + text.len(), |it| it.copy_from_slice(&text));
                }
            },
            Value::List(list) => match step {
                0 | 1 => list.push(end, &text, limits),
                2 => list.pop(end, number % 6, limits, |_| ()),
                3 => _ = list.set(self.below(list.len()), &text, limits),
                4 => _ = list.insert_beside(&other, end, &text, limits),
                5 => _ = list.remove(&text, end, 2, limits),
                6 => _ = list.rotate(end, End::Back, limits),
                _ => list.trim(number % 9..number % 20, limits),
            },
            Value::Set(set) => match step {
                0..3 => _ = set.insert(&text, limits),
                3..6 => _ = set.remove(&text),
                6 => _ = set.pop_random(|end| self.below(end), |_| ()),
                _ => (20..set.len()).for_each(|_| _ = set.pop_random(|n| self.below(n), |_| ())),
            },
            Value::Hash(hash) => match step {
                0 | 1 => _ = hash.insert(&text, &other, limits),
                2 => _ = hash.insert_keeping_deadline(&text, &other[..1], limits),
                3 => _ = hash.remove(&text),
                4 | 5 => _ = hash.set_deadline(&text, number as i64, limits),
                6 => _ = hash.clear_deadline(&text),
                _ => while hash.pop_expired(i64::MAX).is_some() {},
            },
            Value::SortedSet(set) => match step {
                0..4 => _ = set.insert(&text, (number % 50) as f64, limits),
                4 | 5 => _ = set.remove(&text),
                6 => _ = set.remove_range_by_rank(number..number + 2),
                _ => _ = set.remove_range_by_rank(number % 20..),
            },
            Value::Stream(stream) => self.apply_to_stream(stream, step, &text),
            other => unreachable!("no test for {other:?}"),
        }
    }

    fn apply_to_stream(&mut self, stream: &mut Stream, step: usize, text: &[u8]) {
        let id = StreamId::new(1, self.below(stream.entries_added() as usize) as u64);
        let (name, consumer) = ([self.below(2) as u8], [self.below(4) as u8]);
        let (now_ms, len) = (self.below(1000) as i64, stream.len());
        stream.insert_group(&name, Group::new(StreamId::MIN, None));
        let mut group = stream.group_mut(&name).unwrap();
        match step {
            0 => _ = stream.add(NewId::AtTime(1), [(&b"f"[..], text)], &self.limits),
            1 => _ = group.deliver_new(Some(&consumer), now_ms).take(20).count(),
            2 => _ = group.acknowledge(id),
            3 => _ = group.deliver_again(&consumer, id, now_ms).take(3).count(),
            4 => {
                let mut terms = Claim::at(now_ms);
                terms.force = true;
                group.claim(&consumer, id, &terms);
            }
            5 => _ = stream.remove(id),
            6 => _ = stream.trim(Trim::exact(Keep::Newest(len.saturating_sub(2)))),
            _ => {
                group.remove_consumer(&consumer);
                stream.remove_group(&[1]);
                stream.trim(Trim::exact(Keep::Newest(5)));
            }
        }
    }
}

/// One line for each part of a value.
type Lines = Vec<(Vec<u8>, String)>;

fn lines_of(value: &Value) -> Lines {
    let mut lines = Lines::new();
    match value.view() {
        ValueRef::String(string) => {
            lines.extend(string.text().chunks(64 << 10).map(|it| (it.to_vec(), String::new())));
        }
        ValueRef::List(list) => lines.extend(list.iter().map(|item| (item, String::new()))),
        ValueRef::Set(set) => lines.extend(set.iter().map(|it| (it.to_vec(), String::new()))),
        ValueRef::Hash(hash) => lines.extend(hash.iter().map(|(field, value)| {
            let deadline_ms = hash.deadline_ms(&field.text());
            ([field.to_vec(), value.to_vec()].join(&0), format!("{deadline_ms:?}"))
        })),
        ValueRef::SortedSet(set) => {
            lines.extend(set.iter().map(|(member, score)| (member.to_vec(), score.to_string())));
        }
        ValueRef::Stream(stream) => {
            lines.push((vec![], format!("{:?}", stream.counters())));
            for entry in stream {
                lines.push((entry.fields().next().unwrap().1.to_vec(), entry.id().to_string()));
            }
            for (name, group) in stream.groups() {
                lines.push((
                    name.to_vec(),
                    format!("{:?}", (group.last_id(), group.entries_read())),
                ));
                lines.extend(group.pending().map(|it| (vec![], format!("{it:?}"))));
                for it in group.consumers() {
                    lines.push((
                        it.name().to_vec(),
                        format!("{:?}", (it.seen_at_ms(), it.active_at_ms())),
                    ));
                    lines.extend(it.pending_ids().map(|id| (vec![], id.to_string())));
                }
            }
        }
        other => unreachable!("no test for {other:?}"),
    }
    in_order(value.kind(), lines)
}

fn in_order(kind: Kind, mut lines: Lines) -> Lines {
    if matches!(kind, Kind::Set | Kind::Hash | Kind::SortedSet) {
        lines.sort();
    }
    lines
}

/// Reads all of `frozen`, and calls `between` after each part.
fn read(frozen: Frozen, mut between: impl FnMut()) -> io::Result<Lines> {
    let mut lines = Lines::new();
    let mut add = |bytes: &[u8], text: String| {
        lines.push((bytes.to_vec(), text));
        between();
        Ok(())
    };
    match frozen {
        Frozen::String(string) => string.pieces().try_for_each(|it| add(&it?, String::new()))?,
        Frozen::List(list) => list.try_for_each(|item| add(&item.text(), String::new()))?,
        Frozen::Set(set) => set.try_for_each(|member| add(member, String::new()))?,
        Frozen::Hash(hash) => hash.try_for_each(|field, value, deadline_ms| {
            add(&[field, value].join(&0), format!("{deadline_ms:?}"))
        })?,
        Frozen::SortedSet(set) => set.try_for_each(|name, score| add(name, score.to_string()))?,
        Frozen::Stream(mut stream) => {
            add(b"", format!("{:?}", stream.counters))?;
            stream.try_for_each(|it| {
                add(&it.fields().next().unwrap().1.text(), it.id().to_string())
            })?;
            for mut group in stream.groups {
                add(&group.name, format!("{:?}", (group.last_id, group.entries_read)))?;
                group.try_for_each_pending(|id, it| add(b"", format!("{:?}", (id, it))))?;
                for mut it in group.consumers {
                    add(&it.name, format!("{:?}", (it.seen_at_ms, it.active_at_ms)))?;
                    it.try_for_each_pending(|id| add(b"", id.to_string()))?;
                }
            }
        }
        other => unreachable!("no test for {other:?}"),
    }
    Ok(lines)
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(60))]

    #[test]
    fn a_frozen_value_stays_as_it_was_and_the_live_one_is_not_disturbed(
        kind in prop::sample::select(Kind::ALL),
        seed: u64,
        early_writes in 0..300usize,
    ) {
        let (mut writer, mut twin_writer) = (Writer::new(seed), Writer::new(seed));
        let (mut value, mut twin) = (writer.build(kind), twin_writer.build(kind));
        let (expected, meter) = (lines_of(&value), Meter::default());
        let frozen = value.freeze(&meter).expect("it is big enough");
        let mut writes_left = 600;
        let mut write = || {
            if writes_left > 0 && writer.below(3) + twin_writer.below(3) == 0 {
                writes_left -= 1;
                writer.change(&mut value);
                twin_writer.change(&mut twin);
            }
        };
        (0..early_writes).for_each(|_| write());
        let lines = in_order(kind, read(frozen, write).unwrap());
        prop_assert!(lines == expected, "{} parts of {}", lines.len(), expected.len());
        prop_assert!(lines_of(&value) == lines_of(&twin));
        prop_assert_eq!(meter.bytes(), 0);
    }
}

#[test]
fn another_thread_reads_while_the_owner_writes() {
    for &kind in Kind::ALL {
        let (mut writer, is_read) = (Writer::new(1), AtomicBool::new(false));
        let mut value = writer.build(kind);
        let (expected, frozen) = (lines_of(&value), value.freeze(&Meter::default()).unwrap());
        let lines = std::thread::scope(|scope| {
            let reader = scope.spawn(|| {
                let lines = read(frozen, || ());
                is_read.store(true, Ordering::Relaxed);
                lines
            });
            for _ in (0..20_000).take_while(|_| !is_read.load(Ordering::Relaxed)) {
                writer.change_a_little(&mut value);
            }
            reader.join().unwrap().unwrap()
        });
        assert!(in_order(kind, lines) == expected, "{kind}");
    }
}

#[test]
fn a_write_sets_aside_only_what_it_touches_and_a_drop_all_of_it() {
    for &kind in Kind::ALL {
        let (mut writer, meter) = (Writer::new(2), Meter::default());
        let mut value = writer.build(kind);
        let (expected, size) = (lines_of(&value), value.memory_usage());
        let frozen = value.freeze(&meter).unwrap();
        let at_first = meter.bytes();
        while meter.bytes() == at_first {
            writer.change_a_little(&mut value);
        }
        assert!(meter.bytes() - at_first < 100_000, "{kind}: {}", meter.bytes());
        drop(value);
        assert!(meter.bytes() > size / 4, "{kind}: {} of {size}", meter.bytes());
        assert!(in_order(kind, read(frozen, || ()).unwrap()) == expected, "{kind}");
        assert_eq!(meter.bytes(), 0);
    }
}

#[test]
fn a_second_freeze_takes_the_place_of_the_first() {
    for &kind in Kind::ALL {
        let (mut writer, meter) = (Writer::new(3), Meter::default());
        let mut value = writer.build(kind);
        let first = value.freeze(&meter).unwrap();
        (0..50).for_each(|_| writer.change_a_little(&mut value));
        let (expected, second) = (lines_of(&value), value.freeze(&meter).unwrap());
        assert!(read(first, || ()).is_err(), "{kind}");
        (0..50).for_each(|_| writer.change_a_little(&mut value));
        assert!(in_order(kind, read(second, || ()).unwrap()) == expected, "{kind}");
    }
}

#[test]
fn a_long_string_is_edited_where_it_lies() {
    let mut string = Str::from(Bytes::from(vec![0; 100_000]));
    let address = string.view().text().as_ptr();
    string.edit_range(5..6, |bytes| bytes[0] = 1);
    assert_eq!((string.view().text().as_ptr(), string.view().text()[5]), (address, 1));
}
