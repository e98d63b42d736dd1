//! What the log and the replicas are told.
//!
//! Each effect is encoded once. Those of one unit (a command, a transaction or a script) are held
//! until it ends, and go out inside `MULTI` and `EXEC` if there are several.

use std::mem;
use std::ops::Range;

use crate::server::Server;

bitflags::bitflags! {
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub(crate) struct Targets: u8 {
        const LOG = 1;
        const REPLICAS = 1 << 1;
    }
}

#[derive(Debug)]
struct Effect {
    /// The database that must be selected for it, if it matters.
    db: Option<usize>,
    targets: Targets,
    bytes: Range<usize>,
}

#[derive(Debug, Default)]
pub(crate) struct Propagation {
    /// Who is listening.
    listening: Targets,
    /// Who is not to hear what is running now.
    muted: Targets,
    bytes: Vec<u8>,
    effects: Vec<Effect>,
}

impl Propagation {
    #[inline]
    pub(crate) fn is_on(&self) -> bool {
        !self.listening.is_empty()
    }

    pub(crate) fn set_listening(&mut self, target: Targets, listening: bool) {
        self.listening.set(target, listening);
    }

    /// Keeps effects from `targets` until the next call, and returns who was muted before.
    pub(crate) fn mute(&mut self, targets: Targets) -> Targets {
        mem::replace(&mut self.muted, targets)
    }

    /// Passes on nothing more, not even what is being held.
    pub(crate) fn abandon(&mut self) {
        self.listening = Targets::empty();
        self.effects.iter_mut().for_each(|effect| effect.targets = Targets::empty());
    }

    /// How many effects the running unit has had.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.effects.len()
    }

    #[inline]
    pub(crate) fn push(&mut self, db: Option<usize>, targets: Targets, args: &[impl AsRef<[u8]>]) {
        let targets = targets & (self.listening - self.muted);
        if !targets.is_empty() {
            let effect = self.encode(db, targets, args);
            self.effects.push(effect);
        }
    }

    /// Adds the deletion of a key that expired or was evicted, which no script can mute.
    pub(crate) fn push_removal(&mut self, args: &[&[u8]], db: usize) {
        if self.is_on() {
            let effect = self.encode(Some(db), self.listening, args);
            self.effects.push(effect);
        }
    }

    /// Moves the effects from `later` on in front of those from `earlier` on.
    pub(crate) fn move_before(&mut self, earlier: usize, later: usize) {
        self.effects[earlier..].rotate_left(later - earlier);
    }

    #[inline]
    fn encode(&mut self, db: Option<usize>, targets: Targets, args: &[impl AsRef<[u8]>]) -> Effect {
        let start = self.bytes.len();
        resp::encode_request(&mut self.bytes, args);
        Effect { db, targets, bytes: start..self.bytes.len() }
    }
}

impl Server {
    /// Passes on the effects that are being held. Unless they are `atomic`, each goes alone.
    #[inline]
    pub(crate) fn propagate_pending(&mut self, atomic: bool) {
        if self.propagation.effects.is_empty() {
            return;
        }
        let (mut bytes, mut effects) =
            (mem::take(&mut self.propagation.bytes), mem::take(&mut self.propagation.effects));
        self.persistence.timestamp_log(&self.config, &self.clock);
        let wrapped = (atomic && effects.len() > 1)
            .then(|| effects.iter().map(|effect| effect.targets).collect());
        if let Some(targets) = wrapped {
            self.feed(None, targets, b"*1\r\n$5\r\nMULTI\r\n");
        }
        for effect in effects.drain(..) {
            self.feed(effect.db, effect.targets, &bytes[effect.bytes]);
        }
        if let Some(targets) = wrapped {
            self.feed(None, targets, b"*1\r\n$4\r\nEXEC\r\n");
        }
        bytes.clear();
        bytes.shrink_to(1 << 20);
        (self.propagation.bytes, self.propagation.effects) = (bytes, effects);
    }

    /// Hands one encoded command to the log and to the replicas. Each adds its own `SELECT`.
    #[inline]
    fn feed(&mut self, db: Option<usize>, targets: Targets, command: &[u8]) {
        if targets.contains(Targets::LOG) {
            self.persistence.feed_log(db, command);
        }
        if !targets.is_empty() {
            self.replication.feed(db, targets, command);
        }
    }
}
