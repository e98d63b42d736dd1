//! What a follower yields.

use std::fmt;
use std::fs::File;

use crate::Position;

/// One thing that a [`Follower`](crate::Follower) has learnt. The first is a `FullSync`, or a
/// `Checkpoint` if it has resumed.
///
/// This enum is exhaustive on purpose. A program that passed over a new kind would lose data.
#[derive(Debug)]
pub enum Event<'a> {
    /// Forget all earlier keys and any saved position: the server's whole data follows. It has
    /// already arrived, and its checksum is right.
    #[non_exhaustive]
    FullSync {
        /// The position from which the server could not resume, if it was asked to. The commands
        /// since then cannot be had any more.
        refused: Option<Position>,
        /// How many keys follow.
        key_count: u64,
    },
    /// The source code of a library of functions in the snapshot.
    Library(Vec<u8>),
    /// A key of the snapshot. Its value can be loaded, taken in pieces, or left alone.
    Key(rdb::Key<'a, File>),
    /// A command that the server has run.
    Command(Command),
    /// The events so far add up to a state that the server was in, and a new follower can resume
    /// from here. One comes after the snapshot, after each command or whole transaction, and after
    /// each of the server's pings.
    Checkpoint(Position),
}

/// A command as a server passes it on to its replicas. It displays as one would type it.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Command {
    /// The database that it ran in.
    pub database: usize,
    /// Its name, in either case, and then its arguments. There is always a name.
    pub words: Vec<Vec<u8>>,
}

impl Command {
    /// Whether this is its name, in any case.
    pub fn is(&self, name: &str) -> bool {
        self.words.first().is_some_and(|own| own.eq_ignore_ascii_case(name.as_bytes()))
    }
}

impl fmt::Display for Command {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut line = Vec::new();
        for word in &self.words {
            resp::push_word(&mut line, word);
            line.push(b' ');
        }
        out.pad(&String::from_utf8_lossy(line.trim_ascii_end()))
    }
}
