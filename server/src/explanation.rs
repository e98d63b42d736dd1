//! The report of `EXPLAIN RUN`: a command's look-ups, conversions, events, effects and reply.
//!
//! Nothing is added to the way of a command for it. The keys are looked at before and after, and the
//! rest is read from the record of changes and the stream of effects, which exist anyway.

use acl::{Selected, User};
use command::{Access, Arg, CommandRef, CommandTable, KeyPermissions};
use datatypes::{Propagation, Targets};
use db::{Changes, Class, Counters, Entry, Keyspace};
use object::Kind;
use resp::Reply;
use sds::excerpt;

const KEYS_MAX: usize = 8;
const EVENTS_MAX: usize = 32;
const EFFECTS_MAX: usize = 16;
/// How much is shown of an effect or a reply.
const BYTES_MAX: usize = 200;

/// Keeps the first events of a command that is being explained, which may come in many batches.
#[derive(Default)]
pub(crate) struct Witness {
    events: Vec<Witnessed>,
    count: usize,
}

struct Witnessed {
    name: &'static str,
    db: usize,
    key: Vec<u8>,
}

impl Witness {
    #[cold]
    pub(crate) fn note(&mut self, changes: &Changes) {
        // Misses are recorded only for keyspace notifications. The look-ups always show them.
        for change in changes.iter().filter(|change| change.event.class() != Class::Miss) {
            if self.count < EVENTS_MAX {
                let (name, db, key) = (change.event.name(), change.db, change.key.to_vec());
                self.events.push(Witnessed { name, db, key });
            }
            self.count += 1;
        }
    }

    pub(crate) fn take(&mut self) -> Self {
        std::mem::take(self)
    }
}

/// A user is told of a key only if it could ask `EXPLAIN KEY` about it.
#[derive(Clone, Copy)]
pub(crate) struct Rights<'a> {
    user: Option<&'a User>,
    explain_key: CommandRef,
}

impl<'a> Rights<'a> {
    pub(crate) fn new(user: Option<&'a User>, commands: &CommandTable) -> Self {
        Self { user, explain_key: commands.get_by_own_name(b"explain|key").expect("it has a row") }
    }

    fn request(key: &[u8]) -> [Arg<'_>; 3] {
        [&b"explain"[..], b"key", key].map(Arg::new)
    }

    fn shows(self, db: usize, key: &[u8]) -> bool {
        // `EXPLAIN KEY` names no database, so their count does not matter.
        let selected = Selected { db, count: db + 1 };
        self.user.is_none_or(|user| user.allows(selected, self.explain_key, &Self::request(key)))
    }

    fn shows_all_in(self, db: usize) -> bool {
        self.user
            .is_none_or(|user| user.may_read_any_key(db, self.explain_key, &Self::request(b"")))
    }

    fn shows_all(self) -> bool {
        self.shows_all_in(0) && !self.user.is_some_and(User::has_database_rules)
    }
}

/// What is compared of a key before and after.
#[derive(PartialEq)]
struct State {
    kind: Kind,
    encoding: &'static str,
    outline: String,
    deadline_ms: Option<i64>,
}

impl State {
    fn is_expired(&self, keyspace: &Keyspace) -> bool {
        self.deadline_ms.is_some_and(|deadline_ms| deadline_ms < keyspace.now_ms())
    }

    fn of(entry: &Entry) -> Self {
        let (value, deadline_ms) = (entry.value(), entry.deadline_ms());
        Self {
            kind: value.kind(),
            encoding: value.encoding(),
            outline: value.outline(),
            deadline_ms,
        }
    }
}

pub(crate) struct Report<'a> {
    text: String,
    db: usize,
    rights: Rights<'a>,
    /// The keys that the command names, as they were.
    keys: Vec<(&'a [u8], Option<State>)>,
    counters: Counters,
}

/// The start of `parts`, escaped. They have `len` bytes in all.
fn escape<'a>(parts: impl Iterator<Item = &'a [u8]>, len: usize) -> String {
    let start: Vec<u8> = parts.flatten().copied().take(BYTES_MAX).collect();
    let rest = if len > BYTES_MAX { format!("... ({len} bytes in all)") } else { String::new() };
    format!("{}{rest}", start.escape_ascii())
}

fn name_targets(targets: Targets) -> &'static str {
    match (targets.contains(Targets::AOF), targets.contains(Targets::REPLICAS)) {
        (true, true) => "the AOF and replicas",
        (true, false) => "the AOF",
        (false, true) => "replicas",
        (false, false) => "nobody",
    }
}

impl<'a> Report<'a> {
    /// Looks up the keys of a command that is about to run in `db`.
    pub(crate) fn begin(
        keyspace: &Keyspace,
        db: usize,
        rights: Rights<'a>,
        command: CommandRef,
        args: &[Arg<'a>],
    ) -> Self {
        let (text, counters) = (String::from("Look-ups\n"), keyspace.counters());
        let mut report = Self { text, db, rights, keys: Vec::new(), counters };
        let mut positions = command.key_positions(args);
        positions.retain(|(_, access)| !access.contains(Access::NOT_KEY));
        for &(position, _) in positions.iter().take(KEYS_MAX) {
            report.add_look_up(keyspace, args[position].bytes);
        }
        match positions.len() {
            0 => report.line("It names no key."),
            1..=KEYS_MAX => {}
            count => report.line(format!("... and {} more", count - KEYS_MAX)),
        }
        report
    }

    fn line(&mut self, line: impl AsRef<str>) {
        self.text += &format!("  {}\n", line.as_ref());
    }

    /// A line that ends with a value's outline, which is broken if it is long.
    fn outline(&mut self, start: &str, outline: &str) {
        let is_long = start.len() + outline.len() > 76;
        let outline = if is_long { &outline.replacen(", in ", ",\n  in ", 1) } else { outline };
        self.line(format!("{start} {outline}."));
    }

    fn add_look_up(&mut self, keyspace: &Keyspace, key: &'a [u8]) {
        let name = excerpt(key);
        if !self.rights.shows(self.db, key) {
            return self.line(format!("{name} is a key that this user may not explain."));
        } else if self.keys.iter().any(|&(other, _)| other == key) {
            return;
        }
        let state = keyspace.find(self.db, key.into()).map(State::of);
        match &state {
            None => self.line(format!("{name} does not exist.")),
            Some(state) if state.is_expired(keyspace) => {
                self.line(format!("{name} has expired, and is not deleted yet."));
            }
            Some(state) => self.outline(&format!("{name} is"), &state.outline),
        }
        self.text += &keyspace.draw_search(self.db, key.into());
        self.keys.push((key, state));
    }

    /// Compares the keys with what they were, once the command has run.
    pub(crate) fn add_changes(&mut self, keyspace: &Keyspace) {
        let hits = keyspace.counters().hits.saturating_sub(self.counters.hits);
        let misses = keyspace.counters().misses.saturating_sub(self.counters.misses);
        if hits + misses > 0 && self.rights.shows_all_in(self.db) {
            self.line(format!(
                "Counted as keyspace_hits: {hits}, and as keyspace_misses: {misses}"
            ));
        }

        self.text += "\nConversions, and other changes of form\n";
        let start = self.text.len();
        for (key, mut before) in std::mem::take(&mut self.keys) {
            let (name, entry) = (excerpt(key), keyspace.find(self.db, key.into()));
            let Some(entry) = entry else {
                if before.is_some() {
                    self.line(format!("{name} is gone."));
                }
                continue;
            };
            let after = State::of(entry);
            let is_replaced =
                |it: &mut State| it.is_expired(keyspace) && !after.is_expired(keyspace);
            if before.take_if(is_replaced).is_some() {
                self.line(format!("{name} was deleted first."));
            }
            match &before {
                None => self.line(format!("{name} is new, as {}.", after.encoding)),
                Some(before) if before.kind == after.kind && before.encoding != after.encoding => {
                    self.line(format!(
                        "{name} went from {} to {}.",
                        before.encoding, after.encoding
                    ));
                }
                Some(_) => {}
            }
            if before.as_ref().is_none_or(|before| before.outline != after.outline) {
                self.outline(&format!("{name} is now"), &after.outline);
            }
            if before.and_then(|before| before.deadline_ms) != after.deadline_ms {
                match keyspace.draw_timers(self.db, key.into()) {
                    Some(timers) if after.deadline_ms.is_some() => self.text += &timers,
                    _ => self.line(format!("{name} has no deadline any more.")),
                }
            }
        }
        if self.text.len() == start {
            self.line("None among the keys above");
        }
    }

    /// Ends the preview of `effects`.
    pub(crate) fn add_events_and_effects(&mut self, witness: Witness, effects: &mut Propagation) {
        self.text += "\nEvents, for WATCH, blocked clients, caches and keyspace notifications\n";
        let mut shown_count = 0;
        for Witnessed { name, db, key } in &witness.events {
            if self.rights.shows(*db, key) {
                let name = if name.is_empty() { "(a change without a notification)" } else { name };
                self.line(format!("{name} {} in database {db}", excerpt(key)));
                shown_count += 1;
            }
        }
        match witness.count - shown_count {
            0 if shown_count == 0 => self.line("None of a single key"),
            0 => {}
            count => self.line(format!("... and {count} not shown")),
        }

        self.text += "\nEffects\n";
        // An effect can hold what a key held, and a scan deletes the expired keys of any user.
        let may_show = shown_count == witness.count || self.rights.shows_all();
        let (mut count, mut wanted) = (0, Targets::empty());
        effects.end_preview(|effect| {
            count += 1;
            wanted |= effect.targets;
            if may_show && count <= EFFECTS_MAX {
                let place = effect.db.map(|db| format!(", in database {db}")).unwrap_or_default();
                self.line(format!("For {}{place}:", name_targets(effect.targets)));
                self.line(escape([effect.command].into_iter(), effect.command.len()));
            }
        });
        match count {
            0 => self.line("None"),
            _ if !may_show => self.line("They are not shown, since not all of the events are."),
            1..=EFFECTS_MAX => {}
            _ => self.line(format!("... and {} more", count - EFFECTS_MAX)),
        }
        let unserved = wanted - effects.consumers();
        if unserved.contains(Targets::AOF) {
            self.line("The AOF is off, so it got nothing.");
        }
        if unserved.contains(Targets::REPLICAS) {
            self.line("No replica got it: none has attached, or this server is itself a replica.");
        }
    }

    /// Returns whether all of it fits.
    pub(crate) fn add_reply(&mut self, reply: &Reply) -> bool {
        self.text += "\nReply\n";
        self.line(escape(reply.parts(), reply.len()));
        reply.len() <= BYTES_MAX
    }

    pub(crate) fn finish(self) -> String {
        self.text
    }
}
