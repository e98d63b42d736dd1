//! The commands that `MULTI` has queued.

use std::ops::{BitOrAssign, Not};

/// The queue of one client, from `MULTI` to `EXEC`. `C` is a command with its arguments, and `F` a
/// set of command flags.
///
/// `EXEC` must be refused whenever one of its commands would be, as a write is on a replica. So that
/// this takes no walk of the queue, it keeps the flags that any command has and that any lacks.
#[doc(alias("multiState", "multiCmd", "mstate", "REDIS_MULTI", "CLIENT_MULTI"))]
#[derive(Debug)]
pub struct Transaction<C, F> {
    commands: Vec<C>,
    any_has: F,
    any_lacks: F,
    is_doomed: bool,
    argument_bytes: usize,
}

impl<C, F: Default> Default for Transaction<C, F> {
    fn default() -> Self {
        Self {
            commands: Vec::new(),
            any_has: F::default(),
            any_lacks: F::default(),
            is_doomed: false,
            argument_bytes: 0,
        }
    }
}

impl<C, F: Copy + BitOrAssign + Not<Output = F>> Transaction<C, F> {
    /// Queues a command whose arguments hold `argument_bytes`. A doomed transaction drops it.
    #[doc(alias = "queueMultiCommand")]
    pub fn queue(&mut self, command: C, flags: F, argument_bytes: usize) {
        if self.is_doomed {
            return;
        }
        self.any_has |= flags;
        self.any_lacks |= !flags;
        self.argument_bytes += argument_bytes;
        self.commands.push(command);
    }

    /// A command was refused instead of being queued, so none of them may run.
    #[doc(alias("flagTransaction", "REDIS_DIRTY_EXEC", "CLIENT_DIRTY_EXEC"))]
    pub fn doom(&mut self) {
        self.is_doomed = true;
    }

    /// Whether `EXEC` must answer `EXECABORT`.
    pub fn is_doomed(&self) -> bool {
        self.is_doomed
    }

    /// The queued commands, in order.
    pub fn commands(&self) -> &[C] {
        &self.commands
    }

    /// The flags that at least one queued command has.
    #[inline]
    pub fn any_has(&self) -> F {
        self.any_has
    }

    /// The flags that at least one queued command lacks.
    #[inline]
    pub fn any_lacks(&self) -> F {
        self.any_lacks
    }

    /// The bytes that it holds. `of_allocation` says what the allocator takes for a given length.
    #[inline]
    pub fn memory_usage(&self, of_allocation: impl Fn(usize) -> usize) -> usize {
        self.argument_bytes + of_allocation(self.commands.capacity() * size_of::<C>())
    }
}
