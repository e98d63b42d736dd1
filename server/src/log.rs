//! The server's log, in Redis's format.

use std::fmt::Display;
use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::config::{Config, LogLevel};

/// Cheap to clone for a helper thread or a child process.
#[derive(Debug, Clone)]
pub(crate) struct Log {
    level: LogLevel,
    file: Option<PathBuf>,
    /// `M` for a primary, `S` for a replica, `C` for a child, `X` for a sentinel.
    role: char,
}

/// The file is opened for each line, so that it can be rotated without telling the server.
fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().append(true).create(true).open(path)
}

impl Log {
    /// Fails if the log file cannot be written.
    pub(crate) fn new(config: &Config) -> io::Result<Self> {
        let file = config.logfile.as_ref().map(|file| config.path(file));
        file.as_deref().map(open).transpose()?;
        Ok(Self { level: config.loglevel, file, role: 'M' })
    }

    pub(crate) fn set_level(&mut self, level: LogLevel) {
        self.level = level;
    }

    pub(crate) fn set_role(&mut self, role: char) {
        self.role = role;
    }

    pub(crate) fn warning(&self, message: impl Display) {
        self.write(LogLevel::Warning, '#', &message);
    }

    pub(crate) fn notice(&self, message: impl Display) {
        self.write(LogLevel::Notice, '*', &message);
    }

    pub(crate) fn verbose(&self, message: impl Display) {
        self.write(LogLevel::Verbose, '-', &message);
    }

    pub(crate) fn debug(&self, message: impl Display) {
        self.write(LogLevel::Debug, '.', &message);
    }

    fn write(&self, level: LogLevel, mark: char, message: &dyn Display) {
        if level < self.level {
            return;
        }
        let time = jiff::Zoned::now().strftime("%d %b %Y %H:%M:%S%.3f");
        let mut line = format!("{}:{} {time} {mark} ", std::process::id(), self.role);
        // A message may quote a client, who must not be able to forge a line or drive a terminal.
        for character in message.to_string().chars() {
            if character.is_control() {
                line.extend(character.escape_default())
            } else {
                line.push(character)
            }
        }
        line.push('\n');
        // There is nowhere to report that the log failed.
        let _ = match &self.file {
            Some(path) => open(path).and_then(|mut file| file.write_all(line.as_bytes())),
            None => io::stdout().write_all(line.as_bytes()),
        };
    }
}
