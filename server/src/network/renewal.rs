//! `tls-auto-reload-interval`: a helper thread looks for renewed TLS files and reads them. The data
//! thread only takes the result.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::PathBuf;
use std::thread::{self, JoinHandle};

use anyhow::{anyhow, ensure};
use config::Config;

use super::Tls;
use crate::clock::Clock;
use crate::log::Log;

/// It belongs to the ends whose files it watches. So when `CONFIG SET` replaces those, what a thread is
/// still reading for the old settings is dropped with them.
pub(super) struct Renewal {
    /// Of the files as they were when they were read.
    fingerprint: u64,
    /// The uptime of the last look.
    looked_ms: Option<i64>,
    /// It gives new ends if a file has changed.
    thread: Option<JoinHandle<anyhow::Result<Option<Tls>>>>,
    /// A failure is tried again at each look, but logged only once.
    failure: Option<String>,
}

/// A hash of what the files hold. Their times would miss a link that now leads to an older file.
fn fingerprint(config: &Config) -> u64 {
    let files = [
        &config.tls_cert_file,
        &config.tls_key_file,
        &config.tls_client_cert_file,
        &config.tls_client_key_file,
        &config.tls_ca_cert_file,
    ];
    let mut paths: Vec<_> = files.into_iter().flatten().map(|path| config.path(path)).collect();
    if let Some(folder) = &config.tls_ca_cert_dir {
        let entries = fs::read_dir(config.path(folder)).into_iter().flatten().flatten();
        // Only a name like `5ad8a5d6.0` counts, and the folder may hold big files of other kinds.
        let is_numbered = |path: &PathBuf| {
            path.extension().and_then(|it| it.to_str()).is_some_and(|it| it.parse::<u32>().is_ok())
        };
        paths.extend(entries.map(|entry| entry.path()).filter(is_numbered));
    }
    paths.sort();
    let mut hasher = DefaultHasher::new();
    for path in paths {
        // Reading a pipe or a device might never end.
        let contents = if path.is_file() { fs::read(&path).ok() } else { None };
        (path, contents).hash(&mut hasher);
    }
    hasher.finish()
}

impl Renewal {
    /// `None` if the directive is off.
    pub(super) fn new(config: &Config) -> Option<Self> {
        (config.tls_auto_reload_interval > 0).then(|| Self {
            fingerprint: fingerprint(config),
            looked_ms: None,
            thread: None,
            failure: None,
        })
    }

    /// Starts a look if one is due, and gives the outcome of one that has ended.
    fn poll(&mut self, config: &Config, now_ms: i64) -> Option<anyhow::Result<Option<Tls>>> {
        if self.thread.is_some() {
            let thread = self.thread.take_if(|thread| thread.is_finished())?;
            return Some(
                thread.join().unwrap_or_else(|_| Err(anyhow!("reading the files failed"))),
            );
        }
        let interval_ms = i64::from(config.tls_auto_reload_interval) * 1000;
        if now_ms - *self.looked_ms.get_or_insert(now_ms) < interval_ms {
            return None;
        }
        self.looked_ms = Some(now_ms);
        let (config, known) = (config.clone(), self.fingerprint);
        let look = move || (fingerprint(&config) != known).then(|| Tls::open(&config)).transpose();
        match thread::Builder::new().name("tls-reload".into()).spawn(look) {
            Ok(thread) => self.thread = Some(thread),
            Err(error) => return Some(Err(error.into())),
        }
        None
    }
}

impl Tls {
    /// For each round of the cron.
    pub(crate) fn renew_if_due(&mut self, config: &Config, clock: &Clock, log: &Log) {
        let Some(renewal) = &mut self.renewal else { return };
        let Some(outcome) = renewal.poll(config, clock.uptime_ms()) else { return };
        let (last_failure, old) = (renewal.failure.take(), &self.in_use);
        // Nobody is watching, so a certificate that all peers would refuse must not be taken up.
        let check_dates = |new: Option<Tls>| {
            let Some(new) = new else { return Ok(None) };
            for (directive, old, new) in [
                ("tls-cert-file", &old.server, &new.in_use.server),
                ("tls-client-cert-file", &old.client, &new.in_use.client),
            ] {
                let is_valid = new
                    .as_ref()
                    .is_none_or(|it| it.valid_unix_seconds.contains(&clock.unix_seconds()));
                ensure!(
                    is_valid || new == old,
                    "the new {directive} has expired, or is not valid yet"
                );
            }
            Ok(Some(new))
        };
        match outcome.and_then(check_dates) {
            Ok(None) => log.debug("TLS materials unchanged."),
            Ok(Some(new)) => {
                *self = new;
                log.notice("TLS materials reloaded successfully.");
            }
            Err(error) => {
                let failure = format!("{error:#}");
                if last_failure.as_ref() != Some(&failure) {
                    log.warning(format_args!(
                        "The TLS files have changed, but the old ones stay in use: {failure}"
                    ));
                }
                renewal.failure = Some(failure);
            }
        }
    }
}
