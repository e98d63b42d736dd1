//! A library of functions, and what it has registered.

use crate::Script;

/// A function that a library registered.
#[derive(Debug, Clone)]
pub struct Function {
    pub(crate) script: Script,
    pub(crate) description: Option<Vec<u8>>,
}

impl Function {
    /// Its name, its flags and its code.
    pub fn script(&self) -> &Script {
        &self.script
    }

    /// What its author said of it.
    pub fn description(&self) -> Option<&[u8]> {
        self.description.as_deref()
    }
}

/// Functions that were loaded together, and are replaced or deleted together.
#[derive(Debug, Clone)]
pub struct Library {
    pub(crate) name: String,
    pub(crate) code: Vec<u8>,
    pub(crate) functions: Vec<Function>,
}

impl Library {
    /// The name in its `#!` line.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its source, which is all that has to be saved.
    pub fn code(&self) -> &[u8] {
        &self.code
    }

    /// Its functions, by name.
    pub fn functions(&self) -> &[Function] {
        &self.functions
    }
}

/// What becomes of the libraries that are there when others are restored.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RestorePolicy {
    /// They stay, and a name that is taken is an error.
    Append,
    /// They stay, unless a new one has the same name.
    Replace,
    /// They go.
    Flush,
}
