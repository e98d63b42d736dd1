//! `oom-score-adj`: telling Linux which process to kill first when the machine's memory runs out.

use std::{fs, io};

use config::{Config, OomScoreAdj};

use crate::log::Log;

/// The kinds of process, in the order of their scores in `oom-score-adj-values`.
#[derive(Clone, Copy)]
enum Role {
    Primary,
    Replica,
    BackgroundChild,
}

#[derive(Debug, Default)]
pub(crate) struct OomScore {
    /// The score from before the server first changed it.
    base: Option<i32>,
}

fn path(process_id: u32) -> String {
    format!("/proc/{process_id}/oom_score_adj")
}

impl OomScore {
    /// Gives this process the score of its role. If `oom-score-adj` has been turned off, it gets
    /// back the score that it had. A failure is logged, and also returned.
    pub(crate) fn apply(&mut self, is_replica: bool, config: &Config, log: &Log) -> io::Result<()> {
        let role = if is_replica { Role::Replica } else { Role::Primary };
        self.write_own(role, config).inspect_err(|error| {
            log.warning(format_args!("Unable to write oom_score_adj: {error}"))
        })
    }

    fn write_own(&mut self, role: Role, config: &Config) -> io::Result<()> {
        let own = std::process::id();
        if config.oom_score_adj == OomScoreAdj::No {
            return self.base.take().map_or(Ok(()), |base| fs::write(path(own), base.to_string()));
        }
        if self.base.is_none() {
            self.base =
                Some(fs::read_to_string(path(own))?.trim().parse().map_err(io::Error::other)?);
        }
        self.write(own, config, role)
    }

    pub(crate) fn apply_to_child(&self, process_id: u32, config: &Config) -> io::Result<()> {
        self.write(process_id, config, Role::BackgroundChild)
    }

    fn write(&self, process_id: u32, config: &Config, role: Role) -> io::Result<()> {
        let Some(base) = self.base else { return Ok(()) };
        let base = if config.oom_score_adj == OomScoreAdj::Absolute { 0 } else { base };
        let score = (base + config.oom_score_adj_values[role as usize]).clamp(-1000, 1000);
        fs::write(path(process_id), score.to_string())
    }
}
