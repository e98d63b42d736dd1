//! The server's log, in Redis's format or in one of Valkey's structured ones.

use std::fmt::Display;
use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use config::{Config, LogFormat, LogLevel, LogTimestampFormat, SyslogFacility};

/// Cheap to clone for a helper thread or a child process.
#[doc(alias("redisLog", "serverLog"))]
#[derive(Debug, Clone)]
pub(crate) struct Log {
    level: LogLevel,
    format: LogFormat,
    timestamp_format: LogTimestampFormat,
    file: Option<PathBuf>,
    /// `M` for a primary, `S` for a replica, `C` for a child, `X` for a sentinel.
    role: char,
    syslog: Option<Syslog>,
    /// The clones share it, so that `CONFIG SET` reaches the one that writes a crash's report.
    hides_user_data: Arc<AtomicBool>,
    /// An embedded server prints nothing. It keeps its last warnings, to explain an error with.
    warnings: Option<Arc<Mutex<Vec<String>>>>,
}

const WARNINGS_KEPT: usize = 4;

/// Lines for the local syslog daemon. The C library's `syslog` takes a lock, which a forked child
/// could find held, so this writes to the daemon's socket itself.
#[doc(alias = "syslog_enabled")]
#[derive(Debug, Clone)]
struct Syslog {
    ident: String,
    facility: u8,
}

impl Syslog {
    const SOCKET: &str = if cfg!(target_os = "macos") { "/var/run/syslog" } else { "/dev/log" };

    fn new(config: &Config) -> Option<Self> {
        let facility = match config.syslog_facility {
            SyslogFacility::User => 1,
            local => 16 + local as u8 - SyslogFacility::Local0 as u8,
        };
        config.syslog_enabled.then(|| Self { ident: config.syslog_ident.clone(), facility })
    }

    fn packet(&self, level: LogLevel, message: &str) -> String {
        let priority = self.facility * 8 + 7 - level as u8;
        let time = jiff::Zoned::now().strftime("%b %e %H:%M:%S");
        format!("<{priority}>{time} {}[{}]: {message}", self.ident, std::process::id())
    }

    /// A daemon that is missing or slow loses the line, and does not hold up the server.
    fn send(&self, level: LogLevel, message: &str) {
        let _ = UnixDatagram::unbound().and_then(|socket| {
            socket.set_nonblocking(true)?;
            socket.send_to(self.packet(level, message).as_bytes(), Self::SOCKET)
        });
    }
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
        let role = if config.origin.sentinel_mode { 'X' } else { 'M' };
        let warnings = config.is_embedded().then(Arc::default);
        Ok(Self {
            level: config.loglevel,
            format: config.log_format,
            timestamp_format: config.log_timestamp_format,
            file,
            role,
            syslog: Syslog::new(config),
            hides_user_data: Arc::new(config.hide_user_data_from_log.into()),
            warnings,
        })
    }

    /// An embedded server's last warnings since the previous call.
    pub(crate) fn take_warnings(&self) -> Vec<String> {
        let warnings = self.warnings.as_ref().and_then(|warnings| warnings.lock().ok());
        warnings.map(|mut warnings| std::mem::take(&mut *warnings)).unwrap_or_default()
    }

    pub(crate) fn configure(&mut self, config: &Config) {
        self.level = config.loglevel;
        (self.format, self.timestamp_format) = (config.log_format, config.log_timestamp_format);
        self.hides_user_data.store(config.hide_user_data_from_log, Relaxed);
    }

    pub(crate) fn hides_user_data(&self) -> bool {
        self.hides_user_data.load(Relaxed)
    }

    /// For each part of a line that may hold a key, a value, an argument or somebody's name. The error
    /// of a command is one, since it may quote any of them.
    pub(crate) fn user_data(&self, text: impl Display) -> String {
        if self.hides_user_data() { "*redacted*".into() } else { text.to_string() }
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
        let mut text = String::new();
        // A message may quote a client, who must not be able to forge a line or drive a terminal.
        for character in message.to_string().chars() {
            if character.is_control() {
                text.extend(character.escape_default())
            } else {
                text.push(character)
            }
        }
        if let Some(syslog) = &self.syslog {
            syslog.send(level, &text);
        }
        if let Some(Ok(mut warnings)) =
            self.warnings.as_ref().filter(|_| level == LogLevel::Warning).map(|it| it.lock())
        {
            if warnings.len() == WARNINGS_KEPT {
                warnings.remove(0);
            }
            warnings.push(text.clone());
        }
        let line = self.line(level, mark, &text);
        // There is nowhere to report that the log failed.
        let _ = match &self.file {
            Some(path) => open(path).and_then(|mut file| file.write_all(line.as_bytes())),
            None if self.warnings.is_some() => Ok(()),
            None => io::stdout().write_all(line.as_bytes()),
        };
    }

    fn line(&self, level: LogLevel, mark: char, text: &str) -> String {
        let (pid, now) = (std::process::id(), jiff::Zoned::now());
        let time = match self.timestamp_format {
            LogTimestampFormat::Legacy => now.strftime("%d %b %Y %H:%M:%S%.3f").to_string(),
            LogTimestampFormat::Iso8601 => now.strftime("%Y-%m-%dT%H:%M:%S%.3f%:z").to_string(),
            LogTimestampFormat::Milliseconds => now.timestamp().as_millisecond().to_string(),
        };
        let role = match self.role {
            'M' => "primary",
            'S' => "replica",
            'X' => "sentinel",
            _ => "RDB/AOF",
        };
        let quoted = || serde_json::Value::from(text);
        match self.format {
            LogFormat::Legacy => format!("{pid}:{} {time} {mark} {text}\n", self.role),
            LogFormat::Logfmt => format!(
                "pid={pid} role={role} timestamp=\"{time}\" level={level} message={}\n",
                quoted()
            ),
            LogFormat::Json => format!(
                "{{\"pid\":{pid},\"role\":\"{role}\",\"timestamp\":\"{time}\",\"level\":\"{level}\",\
                 \"message\":{}}}\n",
                quoted()
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_syslog_packet_carries_facility_and_severity() {
        let syslog = Syslog::new(&Config::from_text("syslog-enabled yes").unwrap()).unwrap();
        let packet = syslog.packet(LogLevel::Warning, "disk full");
        assert!(packet.starts_with("<132>"), "local0.warning: {packet}");
        assert!(packet.ends_with(&format!(" redis[{}]: disk full", std::process::id())));
    }
}
