//! The error reply that ends a command.

use std::borrow::Cow;

use object::hyperloglog::Invalid;

use super::Arg;
use super::arg::shown;

/// How a handler ends. After an `Err`, whatever it had replied is taken back.
pub type Outcome<T = ()> = Result<T, CommandError>;

/// The text of an error reply, starting with its code.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CommandError(Cow<'static, [u8]>);

/// An error with the code `ERR` and a formatted message.
#[macro_export]
macro_rules! err {
    ($($format:tt)*) => {
        $crate::CommandError::formatted(format_args!($($format)*))
    };
}

impl CommandError {
    /// An option is unknown, misplaced or incomplete.
    pub const SYNTAX: Self = Self::new("ERR syntax error");
    /// The key holds a value of another type.
    pub const WRONG_TYPE: Self =
        Self::new("WRONGTYPE Operation against a key holding the wrong kind of value");
    /// An argument or a value is not a 64-bit integer.
    pub const NOT_AN_INTEGER: Self = Self::new("ERR value is not an integer or out of range");
    /// An argument or a value is not a number.
    pub const NOT_A_FLOAT: Self = Self::new("ERR value is not a valid float");
    /// A count is negative, or not an integer.
    pub const NOT_POSITIVE: Self = Self::new("ERR value is out of range, must be positive");
    /// A sum does not fit in 64 bits.
    pub const OVERFLOW: Self = Self::new("ERR increment or decrement would overflow");
    /// The key has to exist, and does not.
    pub const NO_SUCH_KEY: Self = Self::new("ERR no such key");
    /// There is no database with that number.
    pub const NO_SUCH_DATABASE: Self = Self::new("ERR DB index is out of range");
    /// The server is over `maxmemory`.
    pub const OUT_OF_MEMORY: Self =
        Self::new("OOM command not allowed when used memory > 'maxmemory'.");
    /// The server is loading its data.
    pub const LOADING: Self = Self::new("LOADING Redis is loading the dataset in memory");

    /// An error with a fixed `text`, which starts with its code.
    pub const fn new(text: &'static str) -> Self {
        Self(Cow::Borrowed(text.as_bytes()))
    }

    /// An error with a `text` that is made at run time, and starts with its code.
    pub fn from_text(text: impl Into<Vec<u8>>) -> Self {
        Self(Cow::Owned(text.into()))
    }

    /// For an error that displays as a whole error reply, starting with its code.
    pub fn from_display(error: impl std::fmt::Display) -> Self {
        Self::from_text(error.to_string())
    }

    /// What [`err!`] makes. A line ending at the end of a quoted argument is left out.
    pub fn formatted(message: std::fmt::Arguments<'_>) -> Self {
        Self::from_text(format!("ERR {message}").trim_end_matches(['\r', '\n']))
    }

    /// For a text that quotes names, whose bytes it keeps.
    pub fn from_parts(parts: &[&[u8]]) -> Self {
        Self(parts.iter().flat_map(|part| shown(part)).copied().collect())
    }

    /// For a request with too few or too many arguments. `command` is the name in its row.
    pub fn wrong_arity(command: &str) -> Self {
        err!("wrong number of arguments for '{command}' command")
    }

    /// For a subcommand whose arity the table cannot state.
    pub fn bad_subcommand(args: &[Arg<'_>]) -> Self {
        let container = args[0].to_string().to_uppercase();
        err!(
            "unknown subcommand or wrong number of arguments for '{:.128}'. Try {container} HELP.",
            args[1]
        )
    }

    /// Whether it tells a client to go elsewhere, or to try again.
    pub fn is_redirect(&self) -> bool {
        let codes = ["MOVED ", "ASK ", "TRYAGAIN ", "CROSSSLOT ", "CLUSTERDOWN ", "REDIRECT "];
        codes.iter().any(|code| self.text().starts_with(code.as_bytes()))
    }

    /// The text of the reply, without the `-` before it and the line ending after it.
    pub fn text(&self) -> &[u8] {
        &self.0
    }
}

impl AsRef<[u8]> for CommandError {
    fn as_ref(&self) -> &[u8] {
        self.text()
    }
}

impl From<db::WrongType> for CommandError {
    fn from(_: db::WrongType) -> Self {
        Self::WRONG_TYPE
    }
}

impl From<Invalid> for CommandError {
    fn from(invalid: Invalid) -> Self {
        Self::new(match invalid {
            Invalid::Header => "WRONGTYPE Key is not a valid HyperLogLog string value.",
            _ => "INVALIDOBJ Corrupted HLL object detected",
        })
    }
}
