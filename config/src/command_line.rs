//! The command line of `redis-server`: a file, standard input, and directives as flags.

use std::env;
use std::ffi::OsString;
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use super::choices::{Named, ProtectedMode};
use super::file::{ConfigError, Loader};
use super::table::Config;

/// What `--help` prints.
pub const USAGE: &str = "\
Usage: redis-server [FILE] [--DIRECTIVE VALUE ...] [-]
       redis-server FILE --sentinel, or redis-sentinel FILE
       redis-server --version | --help

Settings come from FILE, then from standard input if `-` is given, then from the flags.
Any directive of redis.conf can be a flag. The last value wins.

Examples:
  redis-server
  redis-server /etc/redis/redis.conf --loglevel verbose
  redis-server --port 7000 --dir /var/lib/redis --appendonly yes
  echo 'maxmemory 2gb' | redis-server -";

const SENTINEL_PORT: u16 = 26379;

/// The container image sets this. A flag would not do, since it would override the user's file.
const PROTECTED_MODE_VARIABLE: &str = "KERMES_DEFAULT_PROTECTED_MODE";

/// The arguments of the program, sorted by kind.
#[doc(alias("initServerConfig", "loadServerConfig"))]
#[derive(Debug, Default)]
pub struct CommandLine {
    /// `--help` was given.
    pub wants_help: bool,
    /// `--version` was given.
    pub wants_version: bool,
    /// `--sentinel` was given. The `redis-sentinel` binary sets this itself.
    pub sentinel: bool,
    file: Option<PathBuf>,
    reads_stdin: bool,
    /// The flags, as lines of a configuration file.
    flags: Vec<u8>,
}

impl CommandLine {
    /// Sorts `arguments`, which do not include the program's name.
    pub fn parse(arguments: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        let arguments: Vec<_> = arguments.into_iter().map(|word| word.into().into_vec()).collect();
        let mut line = Self::default();
        // The word after a bare name is its value even if it starts with `--`.
        let mut expects_value = false;
        for (index, argument) in arguments.iter().enumerate() {
            let next = arguments.get(index + 1);
            match &argument[..] {
                b"-h" | b"--help" if index == 0 => line.wants_help = true,
                b"-v" | b"--version" if index == 0 => line.wants_version = true,
                b"-" if index == 0 || next.is_none() => line.reads_stdin = true,
                path if index == 0 && !path.starts_with(b"-") => {
                    line.file = Some(OsString::from_vec(path.to_vec()).into());
                }
                [b'-', b'-', flag @ ..] if !expects_value => {
                    expects_value = line.push_flag(flag, next.map(Vec::as_slice));
                }
                value => {
                    line.flags.push(b' ');
                    resp::push_quoted(&mut line.flags, value);
                    expects_value = false;
                }
            }
        }
        line
    }

    /// Starts a line with `flag`, and returns whether the next argument has to be its value.
    fn push_flag(&mut self, flag: &[u8], next: Option<&[u8]>) -> bool {
        if !self.flags.is_empty() {
            self.flags.push(b'\n');
        }
        self.flags.extend_from_slice(flag);
        let stands_alone = next.is_none_or(|next| next.starts_with(b"--"));
        match &flag.to_ascii_lowercase()[..] {
            // Scripts that build the list of save points from an empty array end up with this.
            b"save" if stands_alone => self.flags.extend_from_slice(b" \"\""),
            b"sentinel" => self.sentinel = true,
            // One argument may hold both name and value, as in "--port 7000".
            _ => return resp::split_line(flag).is_ok_and(|words| words.len() == 1),
        }
        false
    }

    fn default_protected_mode(&self) -> Result<ProtectedMode, ConfigError> {
        match env::var_os(PROTECTED_MODE_VARIABLE).filter(|value| !value.is_empty()) {
            Some(value) => ProtectedMode::from_name(value.as_bytes())
                .map_err(|reason| ConfigError::new(format!("{PROTECTED_MODE_VARIABLE}: {reason}"))),
            // Clients and other sentinels on other machines are what a sentinel is for.
            None if self.sentinel => Ok(ProtectedMode::Private),
            None => Ok(ProtectedMode::Yes),
        }
    }

    /// Reads the file, then `stdin` if it was asked for, then the flags.
    pub fn load(&self, mut stdin: impl Read) -> Result<Config, ConfigError> {
        let mut loader = Loader::default();
        if self.sentinel {
            loader.config.origin.sentinel_mode = true;
            loader.config.port = SENTINEL_PORT;
        }
        loader.config.protected_mode = self.default_protected_mode()?;
        loader.config.origin.default_protected_mode = loader.config.protected_mode;
        if let Some(file) = &self.file {
            loader.config.origin.file = Some(loader.config.path(file).components().collect());
            loader.read_files(file, &ConfigError::new)?;
        }
        if self.reads_stdin {
            let mut text = Vec::new();
            stdin.read_to_end(&mut text).map_err(|cause| {
                ConfigError::new(format!("Can't read the configuration from stdin: {cause}"))
            })?;
            loader.read_text(&text, "standard input")?;
        }
        loader.read_text(&self.flags, "the command line")?;
        loader.config.checked_for_modules()
    }
}

impl Config {
    /// The defaults, changed by `text`, which is written like a configuration file.
    pub fn from_text(text: impl AsRef<[u8]>) -> Result<Config, ConfigError> {
        let mut loader = Loader::default();
        loader.read_text(text.as_ref(), "the given text")?;
        loader.config.checked_for_modules()
    }
}
