//! `oom-score-adj`: telling Linux which process to kill first when the machine's memory runs out.

use std::{fs, io};

use crate::server::Server;
use config::{Config, OomScoreAdj};

#[derive(Debug, Default)]
pub(crate) struct OomScore {
    /// The score from before the server first changed it.
    base: Option<i32>,
}

fn path(process_id: u32) -> String {
    format!("/proc/{process_id}/oom_score_adj")
}

impl Server {
    /// At the start, and when the role changes.
    pub(crate) fn apply_oom_score(&mut self) {
        if let Err(error) = self.oom_score.apply(&self.config) {
            self.log.warning(format_args!("Unable to write oom_score_adj: {error}"));
        }
    }
}

impl OomScore {
    /// Gives this process the score of its role, or once that is turned off, the one that it had.
    pub(crate) fn apply(&mut self, config: &Config) -> io::Result<()> {
        let own = std::process::id();
        if config.oom_score_adj == OomScoreAdj::No {
            return self.base.take().map_or(Ok(()), |base| fs::write(path(own), base.to_string()));
        }
        if self.base.is_none() {
            self.base =
                Some(fs::read_to_string(path(own))?.trim().parse().map_err(io::Error::other)?);
        }
        self.write(own, config, usize::from(config.replicaof.is_some()))
    }

    pub(crate) fn apply_to_child(&self, process_id: u32, config: &Config) -> io::Result<()> {
        self.write(process_id, config, 2)
    }

    fn write(&self, process_id: u32, config: &Config, role: usize) -> io::Result<()> {
        let Some(base) = self.base else { return Ok(()) };
        let base = if config.oom_score_adj == OomScoreAdj::Absolute { 0 } else { base };
        let score = (base + config.oom_score_adj_values[role]).clamp(-1000, 1000);
        fs::write(path(process_id), score.to_string())
    }
}
