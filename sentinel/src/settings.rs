//! The three kinds of setting: the sentinel's own, those of a watched primary, and the periods.

use std::fmt;

use crate::names::is_host;
use crate::{keyword, natural, number, text};

/// Parses a count or a period. It is capped at a few thousand years, so that no multiple of it
/// overflows.
pub(crate) fn amount(digits: &[u8]) -> Option<u64> {
    natural(digits).map(|amount| amount.min(1 << 48))
}

pub(crate) fn yes_or_no(word: &[u8]) -> Option<bool> {
    match &*keyword(word) {
        "yes" => Some(true),
        "no" => Some(false),
        _ => None,
    }
}

pub(crate) fn show_flag(flag: bool) -> Vec<u8> {
    if flag { "yes" } else { "no" }.into()
}

/// What `SENTINEL CONFIG` reads and changes. An empty text or a port of 0 is not set.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Settings {
    pub(crate) resolves_hostnames: bool,
    pub(crate) announces_hostnames: bool,
    pub(crate) announce_ip: String,
    pub(crate) announce_port: u16,
    pub(crate) user: Vec<u8>,
    pub(crate) password: Vec<u8>,
}

impl Settings {
    /// Each setting's name and value.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, Vec<u8>)> + use<> {
        [
            ("resolve-hostnames", show_flag(self.resolves_hostnames)),
            ("announce-hostnames", show_flag(self.announces_hostnames)),
            ("announce-ip", self.announce_ip.clone().into()),
            ("announce-port", self.announce_port.to_string().into()),
            ("sentinel-user", self.user.clone()),
            ("sentinel-pass", self.password.clone()),
        ]
        .into_iter()
    }

    /// These settings with one changed, unless the name or the value is wrong.
    pub fn with(&self, name: &str, value: &[u8]) -> Option<Self> {
        let mut new = self.clone();
        match name {
            "resolve-hostnames" => new.resolves_hostnames = yes_or_no(value)?,
            "announce-hostnames" => new.announces_hostnames = yes_or_no(value)?,
            // A comma would shift the fields of our hellos.
            "announce-ip" if value.is_empty() || is_host(value) => new.announce_ip = text(value),
            "announce-port" => new.announce_port = number(value)?,
            "sentinel-user" => new.user = value.into(),
            "sentinel-pass" => new.password = value.into(),
            _ => return None,
        }
        Some(new)
    }
}

/// It leaves the password out.
impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Settings");
        for (name, value) in self.iter().filter(|(name, _)| *name != "sentinel-pass") {
            fields.field(name, &text(&value));
        }
        fields.finish_non_exhaustive()
    }
}

/// What `SENTINEL SET` changes. An empty text is not set.
#[derive(Clone, Default)]
pub(crate) struct Options {
    pub(crate) quorum: u64,
    pub(crate) down_after_ms: u64,
    pub(crate) failover_timeout_ms: u64,
    pub(crate) parallel_syncs: u64,
    pub(crate) reboot_down_after_ms: u64,
    pub(crate) notification_script: Vec<u8>,
    pub(crate) reconfig_script: Vec<u8>,
    pub(crate) user: Vec<u8>,
    pub(crate) password: Vec<u8>,
    /// A command's usual name, and the name that the servers know it by.
    pub(crate) renamed: Vec<(Vec<u8>, Vec<u8>)>,
}

pub(crate) enum OptionError {
    Unknown,
    Invalid,
}

impl Options {
    pub(crate) fn new(quorum: u64, timing: &Timing) -> Self {
        Self {
            quorum,
            down_after_ms: timing.default_down_after_ms,
            failover_timeout_ms: timing.default_failover_timeout_ms,
            parallel_syncs: 1,
            ..Self::default()
        }
    }

    pub(crate) fn set(&mut self, name: &str, value: &[u8]) -> Result<(), OptionError> {
        let at_least = |least| amount(value).filter(|&it| it >= least).ok_or(OptionError::Invalid);
        match name {
            "quorum" => self.quorum = at_least(1)?,
            "down-after-milliseconds" => self.down_after_ms = at_least(1)?,
            "failover-timeout" => self.failover_timeout_ms = at_least(1)?,
            "parallel-syncs" => self.parallel_syncs = at_least(1)?,
            "master-reboot-down-after-period" | "primary-reboot-down-after-period" => {
                self.reboot_down_after_ms = at_least(0)?
            }
            "notification-script" => self.notification_script = value.into(),
            "client-reconfig-script" => self.reconfig_script = value.into(),
            "auth-user" => self.user = value.into(),
            "auth-pass" => self.password = value.into(),
            _ => return Err(OptionError::Unknown),
        }
        Ok(())
    }

    /// The options that have a line of their own in the file.
    pub(crate) fn list(&self) -> [(&'static str, Vec<u8>); 8] {
        let digits = |number: u64| number.to_string().into_bytes();
        [
            ("down-after-milliseconds", digits(self.down_after_ms)),
            ("failover-timeout", digits(self.failover_timeout_ms)),
            ("parallel-syncs", digits(self.parallel_syncs)),
            ("master-reboot-down-after-period", digits(self.reboot_down_after_ms)),
            ("notification-script", self.notification_script.clone()),
            ("client-reconfig-script", self.reconfig_script.clone()),
            ("auth-user", self.user.clone()),
            ("auth-pass", self.password.clone()),
        ]
    }

    /// For an option that names a script, the error if that cannot be run.
    pub(crate) fn script_error(name: &str) -> Option<String> {
        let kind = match name {
            "notification-script" => "Notification",
            "client-reconfig-script" => "Client reconfiguration",
            _ => return None,
        };
        Some(format!("{kind} script seems non existing or non executable"))
    }

    pub(crate) fn rename(&mut self, usual: &[u8], new: &[u8]) {
        self.renamed.retain(|(other, _)| !other.eq_ignore_ascii_case(usual));
        if !usual.eq_ignore_ascii_case(new) {
            self.renamed.push((usual.into(), new.into()));
        }
    }

    pub(crate) fn name_of<'a>(&'a self, command: &'a [u8]) -> &'a [u8] {
        let renamed = self.renamed.iter().find(|(usual, _)| usual.eq_ignore_ascii_case(command));
        renamed.map_or(command, |(_, new)| new)
    }
}

macro_rules! timing {
    ($($name:literal => $field:ident = $default_ms:literal,)*) => {
        /// What `SENTINEL DEBUG` reads and changes.
        #[derive(Clone, Copy)]
        pub(crate) struct Timing {
            $(pub(crate) $field: u64,)*
        }

        impl Timing {
            pub(crate) const DEFAULT: Self = Self { $($field: $default_ms,)* };

            pub(crate) fn fields(&mut self) -> Vec<(&'static str, &mut u64)> {
                vec![$(($name, &mut self.$field),)*]
            }
        }
    };
}

timing! {
    "INFO-PERIOD" => info_period_ms = 10_000,
    "PING-PERIOD" => ping_period_ms = 1000,
    "ASK-PERIOD" => ask_period_ms = 1000,
    "PUBLISH-PERIOD" => hello_period_ms = 2000,
    "DEFAULT-DOWN-AFTER" => default_down_after_ms = 30_000,
    "DEFAULT-FAILOVER-TIMEOUT" => default_failover_timeout_ms = 180_000,
    "TILT-TRIGGER" => tilt_trigger_ms = 2000,
    "TILT-PERIOD" => tilt_period_ms = 30_000,
    "SLAVE-RECONF-TIMEOUT" => reconfiguration_timeout_ms = 10_000,
    "MIN-LINK-RECONNECT-PERIOD" => link_age_min_ms = 15_000,
    "ELECTION-TIMEOUT" => election_timeout_ms = 10_000,
    "SCRIPT-MAX-RUNTIME" => script_runtime_max_ms = 60_000,
    "SCRIPT-RETRY-DELAY" => script_retry_delay_ms = 30_000,
}
