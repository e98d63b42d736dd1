//! The Redis protocol, RESP2 and RESP3, without I/O.

mod split;

pub use split::{UnbalancedQuotes, push_quoted, push_word, split_line};
