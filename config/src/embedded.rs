//! The settings of a server inside another program: its other defaults, and what it may not do.

use super::directive::Directive;
use super::file::Loader;
use super::{Config, DisklessLoad, OomScoreAdj, SetError, SnapshotMethod, Supervised};

/// Why an embedded server refuses whatever needs a data file.
pub const NO_DIR: &str = "this embedded server was started without a 'dir'";

/// A port of 0 stands for any that is free.
const DEFAULTS: &[u8] = b"bind 127.0.0.1\nport 0\nsnapshot-method forkless";

/// Every database is allocated at the start, so their number needs a bound.
const DATABASES_MAX: usize = 1_000_000;

/// What an embedded server was started with, besides its directives.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Embedding {
    /// What its random choices start from, if they are to be repeatable.
    pub seed: Option<u64>,
    /// It was given a `dir`. Without one it touches no data file.
    pub has_dir: bool,
}

impl Config {
    /// The defaults of an embedded server, changed by `directives`.
    pub fn for_embedding(
        directives: &[(String, Vec<u8>)],
        seed: Option<u64>,
    ) -> Result<Self, String> {
        let mut loader = Loader::default();
        // The cron would move keys at moments that no seed decides.
        loader.config.activerehashing = seed.is_none();
        loader.read_text(DEFAULTS, "the defaults").map_err(|error| error.briefly())?;
        for (name, value) in directives {
            let mut line = Vec::new();
            resp::push_word(&mut line, name.as_bytes());
            let is_directive = Directive::find(name.as_bytes()).is_some();
            line.push(b' ');
            if is_directive {
                resp::push_word(&mut line, value)
            } else {
                line.extend(value)
            }
            loader.read_text(&line, "the builder").map_err(|error| error.briefly())?;
        }
        let Loader { mut config, has_seen_dir: has_dir, has_seen_save, .. } = loader;
        if !has_dir && !has_seen_save {
            config.save.clear();
        }
        if !has_dir {
            config.repl_diskless_load = DisklessLoad::SwapDb;
        }
        config.origin.embedding = Some(Embedding { seed, has_dir });
        config.checked_for_modules().map_err(|error| error.briefly())
    }

    /// Whether these settings come from [`for_embedding`](Self::for_embedding).
    pub fn is_embedded(&self) -> bool {
        self.origin.embedding.is_some()
    }

    /// Whether the server may touch data files. Only an embedded one without a `dir` may not.
    pub fn has_dir(&self) -> bool {
        self.origin.embedding.is_none_or(|embedding| embedding.has_dir)
    }

    /// Refuses what the process that the server runs in cannot give it. `maxmemory` needs an
    /// allocator that `counts_memory`.
    pub fn check_for_process(&self, counts_memory: bool) -> Result<(), SetError> {
        const NOT_OURS: &str = "an embedded server leaves its process alone";
        const NO_COUNT: &str = "this program has not installed Kermes's allocator";
        let (is_embedded, lacks_dir) = (self.is_embedded(), !self.has_dir());
        let refusals = [
            ("maxmemory", self.maxmemory > 0 && !counts_memory, NO_COUNT),
            ("databases", self.databases > DATABASES_MAX, "there may be at most 1000000"),
            ("daemonize", is_embedded && self.daemonize, NOT_OURS),
            ("supervised", is_embedded && self.supervised != Supervised::No, NOT_OURS),
            ("pidfile", is_embedded && self.pidfile.is_some(), NOT_OURS),
            ("oom-score-adj", is_embedded && self.oom_score_adj != OomScoreAdj::No, NOT_OURS),
            (
                "snapshot-method",
                is_embedded && self.snapshot_method == SnapshotMethod::Fork,
                NOT_OURS,
            ),
            ("save", lacks_dir && !self.save.is_empty(), NO_DIR),
            ("appendonly", lacks_dir && self.appendonly, NO_DIR),
            ("cluster-enabled", lacks_dir && self.cluster_enabled, NO_DIR),
        ];
        for (name, is_refused, reason) in refusals {
            if is_refused {
                return Err(SetError::failed(name, reason));
            }
        }
        Ok(())
    }
}
