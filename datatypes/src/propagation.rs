//! The effects that are on their way to the AOF and the replicas.
//!
//! An effect is a command that repeats a change elsewhere. Each is encoded once. The effects of a
//! command, a transaction or a script are held here until it ends.

use std::mem;
use std::ops::Range;

bitflags::bitflags! {
    /// Who is to get an effect.
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct Targets: u8 {
        /// The append-only file.
        const AOF = 1;
        /// The replication stream.
        const REPLICAS = 1 << 1;
        /// The nodes to which cluster slots are moving.
        const MIGRATIONS = 1 << 2;
    }
}

#[derive(Debug)]
struct Held {
    /// The database that must be selected for it, if it matters.
    db: Option<usize>,
    targets: Targets,
    bytes: Range<usize>,
}

/// Holds the effects of a command, a transaction or a script until it ends. While nobody listens, an
/// effect is not even encoded.
#[derive(Debug, Default)]
pub struct Propagation {
    /// Who takes effects.
    consumers: Targets,
    /// For whom effects are kept: the consumers, or during a preview everybody.
    listening: Targets,
    is_previewed: bool,
    /// Who gets none of the effects of what is running now, as after a script's `redis.set_repl`.
    muted: Targets,
    bytes: Vec<u8>,
    effects: Vec<Held>,
}

impl Propagation {
    /// Whether anybody is listening.
    #[inline]
    pub fn is_on(&self) -> bool {
        !self.listening.is_empty()
    }

    /// Starts or stops keeping effects for `target`.
    pub fn set_listening(&mut self, target: Targets, listening: bool) {
        self.consumers.set(target, listening);
        self.listening = if self.is_previewed { Targets::all() } else { self.consumers };
    }

    /// Who takes effects.
    pub fn consumers(&self) -> Targets {
        self.consumers
    }

    /// Keeps effects as if everybody were listening, until [`end_preview`](Self::end_preview).
    pub fn begin_preview(&mut self) {
        (self.is_previewed, self.listening) = (true, Targets::all());
    }

    /// Whether a preview is under way.
    #[inline]
    pub fn is_previewed(&self) -> bool {
        self.is_previewed
    }

    /// Shows the effects as an atomic [`drain`](Self::drain) would hand them over if everybody were
    /// listening. Then it keeps only what is for those who are.
    pub fn end_preview(&mut self, show: impl FnMut(Effect<'_>)) {
        self.visit(true, show);
        (self.is_previewed, self.listening) = (false, self.consumers);
        self.effects.retain_mut(|effect| {
            effect.targets &= self.consumers;
            !effect.targets.is_empty()
        });
        if self.effects.is_empty() {
            self.clear();
        }
    }

    /// Keeps effects from `targets` until the next call, and returns who was muted before.
    pub fn mute(&mut self, targets: Targets) -> Targets {
        mem::replace(&mut self.muted, targets)
    }

    /// Propagates nothing more, not even what is being held.
    pub fn abandon(&mut self) {
        (self.consumers, self.listening) = (Targets::empty(), Targets::empty());
        for effect in &mut self.effects {
            effect.targets = Targets::empty();
        }
    }

    /// How many effects it holds.
    #[inline]
    pub fn len(&self) -> usize {
        self.effects.len()
    }

    /// Adds the command `args` for those of `targets` who listen and are not muted. `db` is the database
    /// that must be selected for it, if that matters.
    #[inline]
    pub fn push(&mut self, db: Option<usize>, targets: Targets, args: &[impl AsRef<[u8]>]) {
        let targets = targets & (self.listening - self.muted);
        if !targets.is_empty() {
            let effect = self.encode(db, targets, args);
            self.effects.push(effect);
        }
    }

    /// Adds the deletion of a key that expired or was evicted, which no script can mute.
    #[doc(alias("propagateExpire", "propagateDeletion"))]
    pub fn push_removal(&mut self, args: &[&[u8]], db: usize) {
        if self.is_on() {
            let effect = self.encode(Some(db), self.listening, args);
            self.effects.push(effect);
        }
    }

    /// Moves the effects from `later` on in front of those from `earlier` on.
    pub fn move_before(&mut self, earlier: usize, later: usize) {
        self.effects[earlier..].rotate_left(later - earlier);
    }

    #[inline]
    fn encode(&mut self, db: Option<usize>, targets: Targets, args: &[impl AsRef<[u8]>]) -> Held {
        let start = self.bytes.len();
        resp::encode_request(&mut self.bytes, args);
        Held { db, targets, bytes: start..self.bytes.len() }
    }

    /// Whether it holds no effect.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.effects.is_empty()
    }

    /// Hands over the effects in order, and forgets them. If they are `atomic` and there are
    /// several, `MULTI` comes before them and `EXEC` after.
    #[inline]
    pub fn drain(&mut self, atomic: bool, take: impl FnMut(Effect<'_>)) {
        self.visit(atomic, take);
        self.clear();
    }

    #[inline]
    fn clear(&mut self) {
        self.effects.clear();
        self.bytes.clear();
        self.bytes.shrink_to(1 << 20);
    }

    #[inline]
    fn visit(&self, atomic: bool, mut take: impl FnMut(Effect<'_>)) {
        let mut wrapped = Targets::empty();
        if atomic && self.effects.len() > 1 {
            wrapped = self.effects.iter().map(|effect| effect.targets).collect();
        }
        if !wrapped.is_empty() {
            take(Effect { db: None, targets: wrapped, command: b"*1\r\n$5\r\nMULTI\r\n" });
        }
        for &Held { db, targets, ref bytes } in &self.effects {
            take(Effect { db, targets, command: &self.bytes[bytes.clone()] });
        }
        if !wrapped.is_empty() {
            take(Effect { db: None, targets: wrapped, command: b"*1\r\n$4\r\nEXEC\r\n" });
        }
    }
}

/// One effect, as [`Propagation::drain`] hands it over.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Effect<'a> {
    /// The database that must be selected for it, if that matters.
    pub db: Option<usize>,
    /// Who is to get it. It is nobody after [`Propagation::abandon`].
    pub targets: Targets,
    /// The command, in RESP.
    pub command: &'a [u8],
}

impl<'a> Effect<'a> {
    /// The command's name and arguments.
    pub fn words(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let mut rest = self.command;
        // Takes a line such as `$3`, and gives its number.
        let number = |rest: &mut &[u8]| {
            let line = rest.split_off(..rest.iter().position(|&byte| byte == b'\n')? + 1)?;
            str::from_utf8(&line[1..]).ok()?.trim_end().parse::<usize>().ok()
        };
        number(&mut rest);
        std::iter::from_fn(move || {
            let len = number(&mut rest)?;
            Some(&rest.split_off(..len + 2)?[..len])
        })
    }
}
