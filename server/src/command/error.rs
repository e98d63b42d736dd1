//! The error reply that ends a command.

use std::borrow::Cow;

use super::Arg;
use super::arg::shown;

/// How a handler ends. After an `Err`, whatever it had replied is taken back.
pub(crate) type Outcome<T = ()> = Result<T, CommandError>;

/// The text of an error reply, starting with its code.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct CommandError(Cow<'static, [u8]>);

/// An error with the code `ERR` and a formatted message.
macro_rules! err {
    ($($format:tt)*) => {
        $crate::command::CommandError::formatted(format_args!($($format)*))
    };
}
pub(crate) use err;

impl CommandError {
    pub(crate) const SYNTAX: Self = Self::new("ERR syntax error");
    pub(crate) const WRONG_TYPE: Self =
        Self::new("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub(crate) const NOT_AN_INTEGER: Self =
        Self::new("ERR value is not an integer or out of range");
    pub(crate) const NOT_A_FLOAT: Self = Self::new("ERR value is not a valid float");
    pub(crate) const NOT_POSITIVE: Self = Self::new("ERR value is out of range, must be positive");
    pub(crate) const OVERFLOW: Self = Self::new("ERR increment or decrement would overflow");
    pub(crate) const NO_SUCH_KEY: Self = Self::new("ERR no such key");
    pub(crate) const NO_SUCH_DATABASE: Self = Self::new("ERR DB index is out of range");
    pub(crate) const OUT_OF_MEMORY: Self =
        Self::new("OOM command not allowed when used memory > 'maxmemory'.");
    pub(crate) const LOADING: Self = Self::new("LOADING Redis is loading the dataset in memory");

    /// `text` starts with the error's code.
    pub(crate) const fn new(text: &'static str) -> Self {
        Self(Cow::Borrowed(text.as_bytes()))
    }

    /// `text` starts with the error's code.
    pub(crate) fn from_text(text: impl Into<Vec<u8>>) -> Self {
        Self(Cow::Owned(text.into()))
    }

    /// What [`err!`] makes. A line ending at the end of a quoted argument is left out.
    pub(crate) fn formatted(message: std::fmt::Arguments<'_>) -> Self {
        Self::from_text(format!("ERR {message}").trim_end_matches(['\r', '\n']))
    }

    /// For a text that quotes names, whose bytes it keeps.
    pub(crate) fn from_parts(parts: &[&[u8]]) -> Self {
        Self(parts.iter().flat_map(|part| shown(part)).copied().collect())
    }

    pub(crate) fn wrong_arity(command: &str) -> Self {
        err!("wrong number of arguments for '{command}' command")
    }

    /// For a subcommand whose arity the table cannot state.
    pub(crate) fn bad_subcommand(args: &[Arg<'_>]) -> Self {
        let container = args[0].to_string().to_uppercase();
        err!(
            "unknown subcommand or wrong number of arguments for '{:.128}'. Try {container} HELP.",
            args[1]
        )
    }

    pub(crate) fn text(&self) -> &[u8] {
        &self.0
    }
}

impl From<db::WrongType> for CommandError {
    fn from(_: db::WrongType) -> Self {
        Self::WRONG_TYPE
    }
}
