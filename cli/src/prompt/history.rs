//! The file of earlier lines, which only its owner can read.

use std::env;
use std::fs::{File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use crate::output::{complain, escape_controls};

pub(super) const LINES_MAX: usize = 1000;

pub(super) struct History(Option<File>);

impl History {
    /// The file, and the lines in it. The prompt works without one.
    pub(super) fn open() -> (Self, Vec<String>) {
        let named = env::var_os("REDISCLI_HISTFILE").filter(|path| !path.is_empty());
        let usual = || Some(env::home_dir()?.join(".kermes_history"));
        let opened = named.map(PathBuf::from).or_else(usual).and_then(|path| {
            let warn = |error: &_| complain!("No history is kept in {}: {error}", path.display());
            load(&path).inspect_err(warn).ok()?
        });
        let (file, lines) = opened.unzip();
        (Self(file), lines.unwrap_or_default())
    }

    pub(super) fn append(&mut self, line: &str) {
        if let Some(file) = &mut self.0 {
            let _ = file.write_all(format!("{line}\n").as_bytes());
        }
    }
}

/// `None` for `/dev/null`, which is the way to ask for no history.
fn load(path: &Path) -> io::Result<Option<(File, Vec<String>)>> {
    let mut file = File::options().read(true).append(true).create(true).mode(0o600).open(path)?;
    if !file.metadata()?.is_file() {
        return Ok(None);
    }
    file.set_permissions(Permissions::from_mode(0o600))?;
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    let mut lines: Vec<_> = escape_controls(&bytes).lines().map(String::from).collect();
    if lines.len() > 2 * LINES_MAX {
        lines.drain(..lines.len() - LINES_MAX);
        file.set_len(0)?;
        file.write_all((lines.join("\n") + "\n").as_bytes())?;
    }
    Ok(Some((file, lines)))
}
