//! The processes of the notification and reconfiguration scripts.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, Stdio};

use config::Config;
use sentinel::{Exit, ScriptId, Sentinel};

use crate::log::Log;

/// A script that cannot be started counts as having exited with 2, so it is not run again.
const NOT_STARTED: Exit = Exit::Code(2);

#[derive(Default)]
pub(super) struct Scripts(BTreeMap<ScriptId, Child>);

impl Scripts {
    /// Starts a script. No shell sees the words, so a name that a client chose stays one argument.
    pub(super) fn run(
        &mut self,
        id: ScriptId,
        words: &[Vec<u8>],
        machine: &mut Sentinel,
        config: &Config,
        log: &Log,
    ) {
        let path = super::script_path(config, &words[0]);
        let args = words[1..].iter().map(|word| OsStr::from_bytes(word));
        match Command::new(&path).args(args).current_dir(&config.dir).stdin(Stdio::null()).spawn() {
            Ok(child) => {
                machine.script_started(id, child.id());
                self.0.insert(id, child);
            }
            Err(error) => {
                log.warning(format_args!("Cannot start the script {}: {error}", path.display()));
                machine.script_ended(id, NOT_STARTED);
            }
        }
    }

    pub(super) fn kill(&mut self, id: ScriptId) {
        if let Some(child) = self.0.get_mut(&id) {
            let _ = child.kill();
        }
    }

    /// Tells the state machine of the scripts that have ended.
    pub(super) fn collect(&mut self, machine: &mut Sentinel) {
        self.0.retain(|&id, child| {
            let Some(status) = child.try_wait().transpose() else { return true };
            let exit = status
                .ok()
                .and_then(|it| it.code().map(Exit::Code).or(it.signal().map(Exit::Signal)));
            machine.script_ended(id, exit.unwrap_or(NOT_STARTED));
            false
        });
    }
}
