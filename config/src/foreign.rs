//! Lines that only a module knows. They are read so that the file of a server with modules starts.
//! They are not settings: `CONFIG` does not know them, and a rewrite leaves them alone.

use super::file::{ConfigError, SourceLine};
use super::table::Config;

/// How the settings of the modules that come with Redis 8 start. Other modules' have a dot.
const MODULE_PREFIXES: [&str; 4] = ["search-", "ts-", "bf-", "cf-"];

/// What such lines have left to be dealt with once all of the configuration is read.
#[derive(Debug, Clone, Default)]
pub(super) struct Foreign {
    /// Each `loadmodule` and each setting of a module, with the line's first word.
    module_lines: Vec<(String, SourceLine)>,
}

pub(super) fn is_foreign(name: &str) -> bool {
    name == "loadmodule"
        || name.contains('.')
        || MODULE_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}

impl Foreign {
    /// Takes a line that starts with `name`, of which [`is_foreign`] holds.
    pub(super) fn read(&mut self, name: &str, line: SourceLine) {
        self.module_lines.push((name.to_owned(), line));
    }
}

impl Config {
    /// Refuses the lines for modules, unless `ignore-modules` was set before or after them.
    pub(super) fn checked_for_modules(self) -> Result<Self, ConfigError> {
        match self.origin.foreign.module_lines.first() {
            Some((_, line)) if !self.ignore_modules => Err(line.error(
                "Kermes cannot load modules. Remove this line, or set 'ignore-modules yes', if no \
                 client needs the module",
            )),
            _ => Ok(self),
        }
    }

    /// The lines that `ignore-modules` has passed over, without what may be a module's secret.
    pub fn skipped_module_lines(&self) -> impl Iterator<Item = String> {
        self.origin.foreign.module_lines.iter().map(|(name, line)| match name.as_str() {
            "loadmodule" => format!("{name} {}", line.arguments[0].escape_ascii()),
            _ => name.escape_debug().to_string(),
        })
    }
}
