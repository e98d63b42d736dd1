//! Backups: `--rdb` and `--functions-rdb`, and what they share with a cluster's.

pub(crate) mod loader;
pub(crate) mod restore;
mod staged;
mod transfer;

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use object::Limits;
use object::number::human_bytes;
pub(crate) use staged::Staged;
pub(crate) use transfer::{Contents, Receipt, download};

use crate::connection::catch_signals;
use crate::output::{complain, progress_bar};
use crate::servers::{Server, note_if_node};
use crate::target::Target;

pub(crate) fn run(target: Target, path: &Path, contents: Contents, limits: &Limits) -> Result<()> {
    let is_stdout = path == Path::new("-");
    ensure!(!is_stdout || !io::stdout().is_terminal(), "A dump is not written to a terminal");
    let mut server = Server::open(target)?;
    let mut keys = 0;
    if contents == Contents::All {
        note_if_node(&mut server, "--cluster backup saves all of them.");
        keys = server.info("keyspace").map_or(0, |info| info.keys());
    }
    let save = |file: &mut dyn Write| {
        let bar = progress_bar(keys as usize, "keys");
        let receipt = download(server, contents, limits, file, &bar);
        bar.finish_and_clear();
        receipt
    };
    // A pipe or a device must not be renamed over.
    let receipt = if is_stdout {
        save(&mut File::from(io::stdout().as_fd().try_clone_to_owned()?))?
    } else if path.metadata().is_ok_and(|it| !it.is_file()) {
        let file = File::options().write(true).open(path);
        save(&mut file.with_context(|| format!("Cannot open {}", path.display()))?)?
    } else {
        catch_signals()?;
        let mut staged = Staged::new(path)?;
        let receipt = save(staged.file())
            .with_context(|| format!("The backup failed, and {} is as it was", path.display()))?;
        staged.commit()?;
        receipt
    };
    complain!("Transfer finished with success after {} bytes: {receipt}.", receipt.bytes);
    Ok(())
}

impl std::fmt::Display for Receipt {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.foreign {
            None => write!(f, "{} keys and {} function libraries", self.keys, self.libraries)?,
            Some(reason) => write!(f, "a dump for the server that wrote it ({reason})")?,
        }
        let check =
            if self.has_checksum { "checksum OK" } else { "no checksum (rdbchecksum is off)" };
        write!(f, ", {}, {check}", human_bytes(self.bytes))
    }
}
