//! What a handler is handed, and what it can ask of the dispatcher.

use command::{CommandRef, KeyPermissions};
use db::{Database, Expired};
use object::Limits;
use rand::Rng;
use rand::rngs::SmallRng;
use resp::Reply;

use crate::{KeyWait, Propagation, Settings, Targets};

/// What becomes of the command itself in the AOF and on replicas.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Propagate {
    /// It is propagated as it came, if it changed anything.
    #[default]
    IfDirty,
    /// It is not propagated. Its effects have been, if it had any.
    Never,
    /// It is propagated to these, even if it changed nothing.
    Always(Targets),
}

/// What a handler asks for besides its reply.
#[derive(Debug, Default)]
pub struct Verdict {
    /// Whether the command itself is propagated.
    pub propagate: Propagate,
    /// The client is to block until one of these keys is ready. No reply has been written.
    pub wait: Option<Box<KeyWait>>,
    /// The reply was cut short at the output limit, so the client must be closed.
    pub overflowed: bool,
    /// It has used a pattern that may lead to keys of other slots, which a cluster refuses.
    pub strays_from_slot: bool,
}

/// What a handler may know of the client that it runs for.
#[derive(Clone, Copy, Default)]
pub struct Caller<'a> {
    /// The command comes from the AOF or from the primary, and must be obeyed whatever the limits.
    pub is_replay: bool,
    /// A script has called the command.
    pub is_script: bool,
    /// The client may block. That is not so inside a transaction or a script.
    pub can_block: bool,
    /// Its user's rights. Without a user, it may do anything.
    pub permissions: Option<&'a dyn KeyPermissions>,
}

/// All that a data handler gets. The fields can be borrowed apart.
pub struct Context<'a> {
    /// The selected database.
    pub db: Database<'a>,
    /// Where the reply is written.
    pub reply: &'a mut Reply,
    /// What is propagated, and what the dispatcher is to do afterwards.
    pub effects: Effects<'a>,
    /// The sizes up to which values have their compact encodings.
    pub limits: &'a Limits,
    /// The other settings that commands read.
    pub settings: &'a Settings,
    /// The only source of randomness.
    pub rng: &'a mut SmallRng,
    /// The command that is running.
    pub command: CommandRef,
    /// The client that it runs for.
    pub caller: Caller<'a>,
    /// The server is a replica, and so leaves it to its primary to delete what has expired.
    pub is_replica: bool,
}

/// How a data handler decides what is propagated, and what happens after it.
pub struct Effects<'a> {
    /// Where effects wait until the command, transaction or script ends.
    pub propagation: &'a mut Propagation,
    /// What the dispatcher reads when the handler has returned.
    pub verdict: &'a mut Verdict,
    /// The number of the selected database.
    pub db: usize,
    /// The client's hard limit on unsent bytes, or 0 if it has none.
    pub output_limit: u64,
}

impl Effects<'_> {
    /// Whether there is an AOF or a replica, so that effects are worth putting together.
    #[inline]
    pub fn are_wanted(&self) -> bool {
        self.propagation.is_on()
    }

    /// Propagates `args` instead of the command. Several calls are propagated as one transaction.
    #[inline]
    pub fn propagate(&mut self, args: &[impl AsRef<[u8]>]) {
        self.propagate_nothing();
        self.propagation.push(Some(self.db), Targets::all(), args);
    }

    /// Keeps the command from being propagated, even though it changed something.
    #[inline]
    pub fn propagate_nothing(&mut self) {
        self.verdict.propagate = Propagate::Never;
    }
}

impl Context<'_> {
    /// The time, which stands still for a whole command, transaction or script.
    #[inline]
    pub fn now_ms(&self) -> i64 {
        self.db.now_ms()
    }

    /// False inside a transaction or a script, where a blocking command answers as on a timeout.
    pub fn can_block(&self) -> bool {
        self.caller.can_block
    }

    /// Blocks the client instead of replying. The command runs again when a key is ready; on a
    /// timeout the reply is a null array.
    pub fn block(&mut self, wait: KeyWait) {
        self.effects.verdict.wait = Some(Box::new(wait));
    }

    /// Whether the command comes from the AOF or from the primary, which must be obeyed.
    #[inline]
    pub fn is_replay(&self) -> bool {
        self.caller.is_replay
    }

    /// Whether a key given this deadline is to be deleted at once. A replica, an AOF being
    /// replayed and an import store the deadline and wait for the `DEL` that follows.
    #[inline]
    pub fn is_already_due(&self, deadline_ms: i64) -> bool {
        deadline_ms <= self.now_ms()
            && !self.is_replay()
            && !self.is_replica
            && !self.settings.imports
    }

    /// Runs a command that meets keys which it does not name. Deleting the expired ones can put
    /// keys of several slots into one transaction, so the settings may forbid that.
    pub(crate) fn meeting_any_keys<R>(&mut self, run: impl FnOnce(&mut Self) -> R) -> R {
        let deletes = self.db.keyspace().expired() == Expired::Delete;
        if self.settings.nested_scans_expire || self.can_block() || !deletes {
            return run(self);
        }
        self.db.set_expired(Expired::Hide);
        let result = run(self);
        self.db.settle();
        self.db.set_expired(Expired::Delete);
        result
    }
}

/// Randomness in the form that the values and the keyspace take: a function that draws from `0..n`.
pub fn below(rng: &mut SmallRng) -> impl FnMut(usize) -> usize {
    |n| rng.random_range(0..n)
}
