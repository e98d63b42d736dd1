//! What a handler is handed, and what it can ask of the dispatcher.

use db::Database;
use object::Limits;
use rand::Rng;
use rand::rngs::SmallRng;
use resp::Reply;

use super::CommandRef;
use crate::acl::User;
use crate::clients::{ClientFlags, ClientId, KeyWait};
use crate::config::Config;
use crate::propagation::{Propagation, Targets};

/// What becomes of the command itself in the log and on replicas.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Propagate {
    /// It is passed on as it came, if it changed anything.
    #[default]
    IfDirty,
    /// It is not passed on. Its effects have been, if it had any.
    Never,
    /// It is passed on to these, even if it changed nothing.
    Always(Targets),
}

/// What a handler asks for besides its reply.
#[derive(Debug, Default)]
pub(crate) struct Verdict {
    pub(crate) propagate: Propagate,
    pub(crate) wait: Option<Box<KeyWait>>,
    /// The reply was cut short at the output limit, so the client must be closed.
    pub(crate) overflowed: bool,
}

/// What an administrative handler gets beside the whole server.
pub(crate) struct Call<'a> {
    pub(crate) client: ClientId,
    pub(crate) command: CommandRef,
    pub(crate) reply: &'a mut Reply,
    pub(crate) verdict: Verdict,
}

/// All that a data handler gets. The fields can be borrowed apart.
pub(crate) struct Context<'a> {
    pub(crate) db: Database<'a>,
    pub(crate) reply: &'a mut Reply,
    pub(crate) effects: Effects<'a>,
    pub(crate) limits: &'a Limits,
    pub(crate) config: &'a Config,
    pub(crate) rng: &'a mut SmallRng,
    pub(crate) command: CommandRef,
    pub(crate) caller: ClientFlags,
    pub(crate) user: Option<&'a User>,
}

/// A data handler's say in what happens after it.
pub(crate) struct Effects<'a> {
    pub(crate) propagation: &'a mut Propagation,
    pub(crate) verdict: &'a mut Verdict,
    pub(crate) db: usize,
    pub(crate) output_limit: u64,
}

impl Effects<'_> {
    /// Whether there is a log or a replica, so that effects are worth putting together.
    #[inline]
    pub(crate) fn are_wanted(&self) -> bool {
        self.propagation.is_on()
    }

    /// Passes on `args` instead of the command. Several calls are passed on as one transaction.
    #[inline]
    pub(crate) fn propagate(&mut self, args: &[impl AsRef<[u8]>]) {
        self.propagate_nothing();
        self.propagation.push(Some(self.db), Targets::all(), args);
    }

    /// Keeps the command from being passed on, even though it changed something.
    #[inline]
    pub(crate) fn propagate_nothing(&mut self) {
        self.verdict.propagate = Propagate::Never;
    }
}

impl Context<'_> {
    /// The time, which stands still for a whole command, transaction or script.
    #[inline]
    pub(crate) fn now_ms(&self) -> i64 {
        self.db.now_ms()
    }

    /// False inside a transaction or a script, where a blocking command answers as on a timeout.
    pub(crate) fn can_block(&self) -> bool {
        !self.caller.contains(ClientFlags::NEVER_BLOCKS)
    }

    /// Parks the client instead of replying. The command runs again when a key is ready; on a
    /// timeout the reply is a null array.
    pub(crate) fn block(&mut self, wait: KeyWait) {
        self.effects.verdict.wait = Some(Box::new(wait));
    }

    /// Whether the command comes from the log or from the primary, which must be obeyed.
    #[inline]
    pub(crate) fn is_replay(&self) -> bool {
        self.caller.contains(ClientFlags::REPLAYS)
    }

    /// Whether a key given this deadline is to be deleted at once. A replica, and a log being
    /// replayed, store the deadline and wait for the `DEL` that follows.
    #[inline]
    pub(crate) fn is_already_due(&self, deadline_ms: i64) -> bool {
        deadline_ms <= self.now_ms() && !self.is_replay() && self.config.replicaof.is_none()
    }
}

/// Chance as the values and the keyspace take it: a draw from `0..n`.
pub(crate) fn below(rng: &mut SmallRng) -> impl FnMut(usize) -> usize {
    |n| rng.random_range(0..n)
}
