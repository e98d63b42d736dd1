//! One row of the configuration table, and the macro that turns the rows into a struct.

use super::table::{Config, DIRECTIVES};

bitflags::bitflags! {
    /// What is special about a directive.
    #[derive(Debug, Clone, Copy)]
    pub(super) struct Flags: u16 {
        /// Only the file and the command line can set it.
        const IMMUTABLE = 1;
        /// `CONFIG SET` needs `enable-protected-configs`, because it chooses which file is written.
        const PROTECTED = 1 << 1;
        /// For tests: `CONFIG GET` shows it only when asked by name.
        const HIDDEN = 1 << 2;
        /// Its value is a secret.
        const SENSITIVE = 1 << 3;
        /// It cannot change while the data set loads.
        const NOT_WHILE_LOADING = 1 << 4;
        /// Its value is a list of words.
        const WORDS = 1 << 5;
        /// It tunes something that Kermes does not have, and is accepted so that old files work.
        const NO_EFFECT = 1 << 6;
        /// It is meant for one start, so `CONFIG REWRITE` does not add it to the file.
        const ONE_START = 1 << 7;
        /// It is immutable, but `CONFIG SET` takes the value that it has. Tools for Redis write back
        /// all that `CONFIG GET *` gives, but for the immutable directives that they know.
        const TAKES_SAME_VALUE = 1 << 8;
    }
}

/// The reason why a value was refused, in Redis's words.
pub(super) type Parsed<T = ()> = Result<T, String>;

/// One row of the table of directives. It reads and writes one field of a [`Config`] as text, so
/// that directives of all types fit one table.
pub struct Directive {
    /// The current name, then older spellings and Valkey's.
    pub(super) names: &'static [&'static str],
    pub(super) default: &'static str,
    pub(super) flags: Flags,
    pub(super) summary: &'static str,
    pub(super) parse: fn(&mut Config, &[&[u8]]) -> Parsed,
    pub(super) show: fn(&Config) -> Vec<u8>,
    pub(super) file_values: fn(&Config) -> Vec<Vec<u8>>,
    pub(super) describe: fn() -> String,
}

impl std::fmt::Debug for Directive {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_tuple("Directive").field(&self.name()).finish()
    }
}

impl Directive {
    /// Every directive, in the order of the reference.
    pub fn all() -> &'static [Directive] {
        DIRECTIVES
    }

    /// The directive that has `name`, in any case, as its name or as an alias.
    pub fn find(name: &[u8]) -> Option<&'static Directive> {
        let is_named = |own: &&str| own.as_bytes().eq_ignore_ascii_case(name);
        DIRECTIVES.iter().find(|directive| directive.names.iter().any(is_named))
    }

    /// Its current name, which is the one that a rewrite writes.
    pub fn name(&self) -> &'static str {
        self.names[0]
    }

    /// Its older names, and Valkey's.
    pub fn aliases(&self) -> &'static [&'static str] {
        &self.names[1..]
    }

    /// Its default, as `CONFIG SET` would be given it.
    pub fn default_value(&self) -> &'static str {
        self.default
    }

    /// What it does, in a sentence or two.
    pub fn summary(&self) -> &'static str {
        self.summary
    }

    /// Its value in `config`, as `CONFIG GET` shows it.
    pub fn value_in(&self, config: &Config) -> Vec<u8> {
        (self.show)(config)
    }

    /// Whether `value`, as `CONFIG GET` shows it, turns on or tunes something that Kermes does not have.
    pub fn is_set_in_vain(&self, value: &[u8]) -> bool {
        self.has(Flags::NO_EFFECT) && value != b"no" && value != self.value_in(&Config::default())
    }

    /// Checks a value that is written as `CONFIG GET` shows it.
    ///
    /// # Errors
    /// The reason why a configuration file could not give it that value.
    pub fn check(&self, value: &[u8]) -> Result<(), String> {
        (self.parse)(&mut Config::default(), &self.words_of(value))
    }

    pub(super) fn has(&self, flag: Flags) -> bool {
        self.flags.contains(flag)
    }

    /// The words of a value that came as one string, as in `CONFIG SET`.
    pub(super) fn words_of<'a>(&self, value: &'a [u8]) -> Vec<&'a [u8]> {
        if !self.has(Flags::WORDS) {
            vec![value]
        } else if value.is_empty() {
            Vec::new()
        } else {
            value.split(|&byte| byte == b' ').collect()
        }
    }
}

/// Declares `Config`, its defaults and `DIRECTIVES` from rows of this shape:
///
/// ```text
/// "name" | "old name" => field: Type = "default", Syntax, [FLAGS], "Summary.";
/// ```
macro_rules! directives {
    ($($($name:literal)|+ => $field:ident: $type:ty = $default:literal, $syntax:expr,
        [$($flag:ident),*], $summary:literal;)*) => {
        /// The value of every directive. It has no `Debug`, since it holds passwords.
        #[derive(Clone)]
        #[non_exhaustive]
        pub struct Config {
            $(#[doc = $summary] pub $field: $type,)*
            /// Where these settings came from, and the lines that are not settings.
            pub origin: Origin,
        }

        impl Default for Config {
            fn default() -> Self {
                let mut config = Config { $($field: Default::default(),)* origin: Origin::default() };
                for directive in DIRECTIVES {
                    // Only `dir` can fail, when the working directory is gone; saving reports that.
                    let words = directive.words_of(directive.default.as_bytes());
                    let _ = (directive.parse)(&mut config, &words);
                }
                config
            }
        }

        pub(super) static DIRECTIVES: &[Directive] = &[$(Directive {
            names: &[$($name),+],
            default: $default,
            flags: Flags::empty()$(.union(Flags::$flag))*,
            summary: $summary,
            parse: |config, words| Syntax::<$type>::parse(&$syntax, words, &mut config.$field),
            show: |config| Syntax::<$type>::show(&$syntax, &config.$field),
            file_values: |config| Syntax::<$type>::file_values(&$syntax, &config.$field),
            describe: || Syntax::<$type>::describe(&$syntax),
        }),*];
    };
}
pub(super) use directives;
