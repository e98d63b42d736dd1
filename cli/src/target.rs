//! Which server to talk to, and as whom.

use std::fs::File;
use std::io::{self, BufRead, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::Duration;
use std::{env, fmt};

use anyhow::{Context, Result, bail, ensure};
use networking::tls::{Connector, Identity, Settings};
use resp::Frame;
use termion::input::TermRead;
use termion::raw::IntoRawMode;

use crate::connection::Connection;
use crate::options::Options;
use crate::output::{complain, print_error};

const DEFAULT_PORT: u16 = 6379;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Address {
    pub(crate) host: String,
    pub(crate) port: u16,
}

impl Address {
    /// `host:port`, where an IPv6 host may be in brackets.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (host, port) = text.rsplit_once(':')?;
        Some(Self { host: host.trim_matches(['[', ']']).into(), port: port.parse().ok()? })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

/// All that it takes to open a connection, or to open it again as it was.
#[derive(Clone)]
pub(crate) struct Target {
    pub(crate) address: Address,
    /// Takes the place of the address.
    pub(crate) socket: Option<PathBuf>,
    pub(crate) tls: Option<Connector>,
    pub(crate) timeout: Option<Duration>,
    /// The arguments of `AUTH`: none, a password, or a user and a password.
    pub(crate) credentials: Vec<Vec<u8>>,
    pub(crate) database: usize,
    pub(crate) speaks_resp3: bool,
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.socket {
            Some(path) => path.display().fmt(f),
            None => self.address.fmt(f),
        }
    }
}

impl Target {
    pub(crate) fn new(options: &Options) -> Result<Self> {
        let uri = options.text("u").map(Uri::parse).transpose()?.unwrap_or_default();
        let password = options.bytes("a").map(Vec::from).or(uri.password);
        if password.is_some() && !options.has("no-auth-warning") {
            complain!(
                "Warning: Using a password with '-a' or '-u' option on the command line interface may not be safe."
            );
        }
        let inherited = env::var_os("REDISCLI_AUTH").filter(|password| !password.is_empty());
        let password = match options.has("askpass") {
            true => Some(ask_password("Please input password: ")?),
            false => password.or(inherited.map(OsStringExt::into_vec)),
        };
        let user = options.bytes("user").map(Vec::from).or(uri.user);
        ensure!(
            user.is_none() || password.is_some(),
            "--user needs a password: give -a, --askpass or REDISCLI_AUTH"
        );
        let wants_tls = uri.is_tls || options.has("tls");
        if !wants_tls {
            let of_tls = ["cacert", "cacertdir", "cert", "key", "sni", "insecure"];
            options.refuse(&of_tls, "a plain connection: give --tls")?;
        }
        ensure!(!wants_tls || options.path("s").is_none(), "TLS does not run over a Unix socket");
        Ok(Self {
            address: Address {
                host: options.text("h").or(uri.host).unwrap_or("127.0.0.1").into(),
                port: options.get("p").or(uri.port).unwrap_or(DEFAULT_PORT),
            },
            socket: options.path("s").map(PathBuf::from),
            tls: wants_tls.then(|| connector(options)).transpose()?,
            timeout: options.get("t").filter(|time: &Duration| !time.is_zero()),
            credentials: user.into_iter().chain(password).collect(),
            database: options.number("n").or(uri.database).unwrap_or(0),
            speaks_resp3: options.has("3"),
        })
    }

    /// The same user at another server.
    pub(crate) fn at(&self, address: Address) -> Self {
        Self { address, socket: None, ..self.clone() }
    }

    pub(crate) fn connect(&self) -> Result<Connection> {
        let mut connection = Connection::open(self)
            .with_context(|| format!("Could not connect to Redis at {self}"))?;
        connection.set_reply_timeout(self.timeout);
        if !self.credentials.is_empty() {
            connection.send(&[&[b"AUTH".to_vec()], &self.credentials[..]].concat())?;
            if let Frame::Error(text) = connection.reply()? {
                let failure = format!("AUTH failed: {}", String::from_utf8_lossy(&text));
                // A probe may be given a password that this server does not ask for.
                ensure!(failure.contains("without any password configured"), failure);
                complain!("{failure}");
            }
        }
        // `redis-cli` would go on, and run the command on database 0.
        if self.database != 0 {
            let number = self.database.to_string();
            connection.call(&["SELECT", &number]).context(format!("SELECT {number} failed"))?;
        }
        if self.speaks_resp3 {
            connection.call(&["HELLO", "3"]).context("HELLO 3 failed")?;
        }
        connection.set_reply_timeout(None);
        Ok(connection)
    }
}

/// Reads a line of standard input. A terminal does not show it.
pub(crate) fn ask_password(question: &str) -> Result<Vec<u8>> {
    let mut stdin = io::stdin().lock();
    let line = if stdin.is_terminal() {
        let unechoed = File::from(stdin.as_fd().try_clone_to_owned()?).into_raw_mode()?;
        print_error(question.as_bytes());
        let line = TermRead::read_line(&mut stdin);
        drop(unechoed);
        print_error(b"\n");
        line?
    } else {
        stdin.lines().next().transpose()?
    };
    line.map(Vec::from).context("No password was given")
}

fn connector(options: &Options) -> Result<Connector> {
    let (mut settings, key) = (Settings::default(), options.path("key"));
    settings.identity = options.path("cert").map(|cert| Identity::new(cert, key.unwrap_or(cert)));
    settings.ca_file = options.path("cacert").map(PathBuf::from);
    settings.ca_dir = options.path("cacertdir").map(PathBuf::from);
    settings.server_name = options.text("sni").map(String::from);
    settings.insecure = options.has("insecure");
    Connector::new(&settings).context("Cannot set up TLS")
}

#[derive(Debug, Default, PartialEq, Eq)]
struct Uri<'a> {
    is_tls: bool,
    user: Option<Vec<u8>>,
    password: Option<Vec<u8>>,
    host: Option<&'a str>,
    port: Option<u16>,
    database: Option<usize>,
}

impl<'a> Uri<'a> {
    /// An error does not quote `text`, which may hold a password.
    fn parse(text: &'a str) -> Result<Self> {
        let filled = |text: &'a str| Some(text).filter(|text| !text.is_empty());
        let (is_tls, rest) = match text.split_once("://") {
            Some(("redis" | "valkey", rest)) => (false, rest),
            Some(("rediss" | "valkeys", rest)) => (true, rest),
            _ => bail!("Invalid URI scheme: it must be redis:// or rediss://"),
        };
        let (credentials, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (user, password) = credentials.split_once(':').unwrap_or(("", credentials));
        let rest = rest.split_once('?').map_or(rest, |(before_query, _)| before_query);
        let (place, database) = rest.split_once('/').unwrap_or((rest, ""));
        let (host, port) =
            place.rsplit_once(':').filter(|_| !place.ends_with(']')).unwrap_or((place, ""));
        Ok(Self {
            is_tls,
            user: filled(user).map(percent_decoded).transpose()?,
            password: filled(credentials).map(|_| percent_decoded(password)).transpose()?,
            host: filled(host.trim_matches(['[', ']'])),
            port: filled(port).map(str::parse).transpose().context("Invalid port in the URI")?,
            database: (filled(database).map(str::parse).transpose())
                .context("Invalid database in the URI")?,
        })
    }
}

fn percent_decoded(text: &str) -> Result<Vec<u8>> {
    let mut parts = text.split('%');
    let mut bytes = Vec::from(parts.next().unwrap_or_default());
    for part in parts {
        let digits = part.get(..2).filter(|it| it.bytes().all(|byte| byte.is_ascii_hexdigit()));
        bytes.push(u8::from_str_radix(digits.context("Invalid %-escape in the URI")?, 16)?);
        bytes.extend(part[2..].bytes());
    }
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_uri_may_leave_out_any_part() {
        let whole = Uri {
            is_tls: true,
            user: Some("ann".into()),
            password: Some("p@s:/".into()),
            host: Some("::1"),
            port: Some(7),
            database: Some(2),
        };
        assert_eq!(Uri::parse("rediss://ann:p%40s:%2f@[::1]:7/2").unwrap(), whole);
        assert_eq!(Uri::parse("redis://").unwrap(), Uri::default());
        for text in ["redis://secret@[::1]", "redis://:secret@[::1]/"] {
            let expected =
                Uri { password: Some("secret".into()), host: Some("::1"), ..Uri::default() };
            assert_eq!(Uri::parse(text).unwrap(), expected);
        }
        for text in ["http://a", "a:1", "redis://a:x", "redis://a/x", "redis://%4@a"] {
            assert!(Uri::parse(text).is_err(), "{text}");
        }
    }
}
