//! The refusal of a script or a library.

/// Why a script or a library was refused, in Redis's words and without the code `ERR`.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct LoadError(pub(crate) String);

impl LoadError {
    pub(crate) fn no_lua() -> Self {
        Self("This build of Kermes has no Lua: its Cargo feature 'lua' is off".into())
    }
}

/// A [`LoadError`] whose arguments are bytes.
macro_rules! refuse {
    ($format:literal $(, $bytes:expr)*) => {
        $crate::LoadError(format!($format $(, String::from_utf8_lossy($bytes))*))
    };
}
pub(crate) use refuse;
