//! Drawing one key as it lies in memory: its bucket, its entry, its value and its timers.

use dict::table::LEGEND;
use object::Limits;
use sds::excerpt;

use crate::deadlines::{Filed, Timers};
use crate::{Key, KeyHash, Keyspace};

const LINE_WIDTH: usize = 80;

/// How far `time_ms` is from now.
fn distance(time_ms: i64, now_ms: i64) -> String {
    let seconds = time_ms.abs_diff(now_ms) as f64 / 1000.0;
    if time_ms < now_ms { format!("{seconds} s ago") } else { format!("in {seconds} s") }
}

fn draw_timer(
    owner: &str,
    timers: &Timers,
    hash: KeyHash,
    deadline_ms: i64,
    now_ms: i64,
) -> String {
    let place = match timers.search(hash, deadline_ms) {
        Some(Filed { time_ms, is_precise, timer_count }) => {
            let then = match is_precise && time_ms > deadline_ms {
                true => "what has expired is deleted",
                false => "it is filed again, nearer to the deadline",
            };
            format!(
                "Its timer is filed under {time_ms}, {}, with {} others.\n  Then {then}.",
                distance(time_ms, now_ms),
                timer_count - 1,
            )
        }
        None => format!("Its timer is one of {}, too many to search.", timers.len()),
    };
    let state = if deadline_ms < now_ms { " It is not deleted yet." } else { "" };
    let distance = distance(deadline_ms, now_ms);
    format!("  {owner} deadline is {deadline_ms}, {distance}.{state}\n  {place}\n")
}

impl Keyspace {
    /// Draws `key` as it lies in memory, even if it has expired: its bucket, its entry, its value
    /// with up to `items_max` items, its place in the expiry index, and what under `limits` would
    /// convert it. This is no use of the key, and it shows no other key.
    ///
    /// It is what `EXPLAIN KEY` answers. The text is for people to read, and may change from release
    /// to release.
    pub fn draw(
        &self,
        db: usize,
        key: Key<'_>,
        limits: &Limits,
        items_max: usize,
    ) -> Option<String> {
        let entry = self.find(db, key)?;
        let (value, name) = (entry.value(), excerpt(key.bytes));
        let mut headline = format!("{name} is {}.", value.outline());
        if headline.len() > LINE_WIDTH
            && let Some(at) = headline.rfind(", in ")
        {
            headline.replace_range(at + 1..at + 2, "\n");
        }
        let mut sections = vec![
            format!("{headline}\nIts encoding is {}.\n", value.encoding()),
            format!("The table of database {db}\n{LEGEND}{}", self.draw_search(db, key)),
            entry.draw(self.rules.measure, self.rules.now_ms),
        ];
        sections.extend(entry.owned_value().map(|value| value.draw(items_max)));
        sections
            .extend(self.draw_timers(db, key).map(|timers| format!("The expiry index\n{timers}")));
        sections.push(format!("The next conversion\n{}", value.next_conversion(limits)));
        Some(sections.join("\n"))
    }

    /// Draws the bucket in which `key` is looked up, whether or not it is there.
    pub fn draw_search(&self, db: usize, key: Key<'_>) -> String {
        let hash = self.rules.hashed(key).hash;
        let table = self.stores[db].tables.of(hash);
        let search = table.draw_search(hash.0, |entry| entry.key() == key.bytes);
        match self.rules.has_slots {
            true => format!("  Slot {} has a table of its own.\n{search}", hash.slot()),
            false => search,
        }
    }

    /// Says where the expiry index has `key`, if it or one of its fields has a deadline.
    pub fn draw_timers(&self, db: usize, key: Key<'_>) -> Option<String> {
        let (entry, store) = (self.find(db, key)?, &self.stores[db]);
        let (hash, now_ms) = (self.rules.hashed(key).hash, self.rules.now_ms);
        let mut text = String::new();
        if let Some(deadline_ms) = entry.deadline_ms() {
            text += &draw_timer("The key's", &store.deadlines.timers, hash, deadline_ms, now_ms);
        }
        if let Some(deadline_ms) = entry.first_field_deadline_ms() {
            let timers = &store.field_deadlines.timers;
            text += &draw_timer("The first field's", timers, hash, deadline_ms, now_ms);
        }
        Some(text).filter(|text| !text.is_empty())
    }
}
