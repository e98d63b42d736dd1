//! `CONFIG GET` and `CONFIG SET`: reading and changing settings by their names.

use super::directive::{Directive, Flags};
use super::table::Config;

/// What the client that sent `CONFIG SET` may change at this moment.
#[derive(Debug, Clone, Copy, Default)]
pub struct SetAccess {
    /// `enable-protected-configs` admits this client.
    pub protected: bool,
    /// The data set is being loaded.
    pub loading: bool,
}

/// Why `CONFIG SET` was refused. It displays as the whole error reply, code included.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SetError {
    /// No directive has this name.
    #[error("ERR Unknown option or number of arguments for CONFIG SET - '{0}'")]
    Unknown(String),
    /// A directive could not be changed.
    #[error("ERR CONFIG SET failed (possibly related to argument '{name}') - {reason}")]
    Failed {
        /// The directive.
        name: String,
        /// What is wrong, in Redis's words.
        reason: String,
    },
    /// The directive cannot change while the data set loads.
    #[error("LOADING Redis is loading the dataset in memory")]
    Loading,
}

impl SetError {
    /// The directive `name` could not take its value, or the server could not apply it.
    pub fn failed(name: impl AsRef<[u8]>, reason: impl Into<String>) -> Self {
        Self::Failed { name: one_line(name.as_ref()), reason: reason.into() }
    }
}

fn one_line(text: &[u8]) -> String {
    String::from_utf8_lossy(text).replace(['\r', '\n'], " ")
}

/// One name and value of a `CONFIG SET`.
struct Assignment<'a> {
    directive: &'static Directive,
    /// As the client spelled it.
    name: &'a [u8],
    value: &'a [u8],
}

impl Config {
    /// `CONFIG GET`: the names that match any of `patterns`, each once, with their values.
    pub fn get<'a>(&self, patterns: impl IntoIterator<Item = &'a [u8]>) -> Vec<(String, Vec<u8>)> {
        let mut found: Vec<(String, Vec<u8>)> = Vec::new();
        let mut add = |name: &[u8], directive: &Directive| {
            if !found.iter().any(|(other, _)| other.as_bytes().eq_ignore_ascii_case(name)) {
                found.push((one_line(name), directive.value_in(self)));
            }
        };
        for pattern in patterns {
            if let Some(directive) = Directive::find(pattern) {
                // Redis echoes an exact name as the client spelled it.
                add(pattern, directive);
            } else if pattern.iter().any(|byte| b"[*?".contains(byte)) {
                for directive in Directive::all().iter().filter(|row| !row.has(Flags::HIDDEN)) {
                    for name in directive.names {
                        if object::glob::matches_ignoring_case(pattern, name.as_bytes()) {
                            add(name.as_bytes(), directive);
                        }
                    }
                }
            }
        }
        found
    }

    /// `CONFIG SET`: a copy of these settings in which each name of `pairs` has its value, or the
    /// first refusal. As in Redis, all names are checked before any value is.
    pub fn set_many<'a>(
        &self,
        pairs: impl IntoIterator<Item = (&'a [u8], &'a [u8])>,
        access: SetAccess,
    ) -> Result<Config, SetError> {
        let mut assignments: Vec<Assignment<'_>> = Vec::new();
        for (name, value) in pairs {
            let Some(directive) = Directive::find(name) else {
                return Err(SetError::Unknown(one_line(name)));
            };
            let stays = directive.has(Flags::TAKES_SAME_VALUE) && directive.value_in(self) == value;
            if directive.has(Flags::IMMUTABLE) && !stays {
                return Err(SetError::failed(name, "can't set immutable config"));
            } else if directive.has(Flags::PROTECTED) && !access.protected {
                return Err(SetError::failed(name, "can't set protected config"));
            } else if directive.has(Flags::NOT_WHILE_LOADING) && access.loading {
                return Err(SetError::Loading);
            } else if assignments.iter().any(|earlier| earlier.name.eq_ignore_ascii_case(name)) {
                return Err(SetError::failed(name, "duplicate parameter"));
            }
            assignments.push(Assignment { directive, name, value });
        }
        let mut changed = self.clone();
        for Assignment { directive, name, value } in assignments {
            (directive.parse)(&mut changed, &directive.words_of(value))
                .map_err(|reason| SetError::failed(name.to_ascii_lowercase(), reason))?;
        }
        Ok(changed)
    }

    /// Whether the value of the directive `name` must be kept out of the slow log and `MONITOR`.
    pub fn is_sensitive(name: &[u8]) -> bool {
        Directive::find(name).is_some_and(|directive| directive.has(Flags::SENSITIVE))
    }
}
