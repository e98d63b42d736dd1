//! The two ends of a connection, as rustls is configured for them.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use rustls::client::Resumption;
use rustls::pki_types::ServerName;
use rustls::server::NoServerSessionStorage;
use rustls::{ClientConfig, ClientConnection, ServerConfig, ServerConnection, StreamOwned};

use super::resumption::SessionCache;
use super::trust::Trust;
use super::{ClientCertificate, Session, Settings, Summaries, ciphers, files, refusal};

pub(super) fn invalid(reason: impl ToString) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, reason.to_string())
}

/// A server's end. Its files are read once, when it is made.
#[derive(Debug, Clone)]
pub struct Acceptor {
    config: Arc<ServerConfig>,
    summaries: Summaries,
}

impl Acceptor {
    /// Reads the identity, and the authorities that vouch for clients.
    ///
    /// # Errors
    /// The error names the file or the setting that is wrong.
    pub fn new(settings: &Settings) -> io::Result<Self> {
        let (provider, versions) = ciphers::choose(settings)?;
        let identity = settings.identity.as_ref();
        let identity = identity.ok_or_else(|| invalid("a server needs a certificate and a key"))?;
        let (identity, own) = files::identity(identity, &provider)?;
        let trust = Trust::of_server(settings)?;
        let summaries = Summaries { own, authority: trust.first_to_expire() };
        let builder = ServerConfig::builder_with_provider(provider.into());
        let builder = builder.with_protocol_versions(&versions).map_err(invalid)?;
        let builder = match settings.client_certificate {
            ClientCertificate::Unwanted => builder.with_no_client_auth(),
            _ => builder.with_client_cert_verifier(Arc::new(trust)),
        };
        let mut config = builder.with_cert_resolver(identity);
        config.ignore_client_order = settings.prefers_own_ciphers;
        config.send_tls13_tickets = usize::from(settings.sessions_max > 0);
        config.session_storage = match settings.sessions_max {
            0 => Arc::new(NoServerSessionStorage {}),
            len_max => Arc::new(SessionCache::new(len_max, settings.session_lifetime)),
        };
        Ok(Self { config: config.into(), summaries })
    }

    /// The certificates that it was made from.
    pub fn summaries(&self) -> &Summaries {
        &self.summaries
    }

    pub(crate) fn session(&self, socket: mio::net::TcpStream) -> io::Result<Session> {
        Ok(Session::new(
            socket,
            ServerConnection::new(self.config.clone()).map_err(invalid)?.into(),
        ))
    }
}

/// A client's end. Its files are read once, when it is made.
#[derive(Debug, Clone)]
pub struct Connector {
    config: Arc<ClientConfig>,
    server_name: Option<ServerName<'static>>,
    summaries: Summaries,
}

fn server_name(name: &str) -> io::Result<ServerName<'static>> {
    let refusal = |_| invalid(format!("'{}' is not a server's name", name.escape_debug()));
    ServerName::try_from(name.to_owned()).map_err(refusal)
}

impl Connector {
    /// Reads the authorities that vouch for servers, and the identity if there is one.
    ///
    /// # Errors
    /// The error names the file or the setting that is wrong.
    pub fn new(settings: &Settings) -> io::Result<Self> {
        let (provider, versions) = ciphers::choose(settings)?;
        let identity = settings.identity.as_ref().map(|it| files::identity(it, &provider));
        let (identity, own) = identity.transpose()?.unzip();
        let trust = Trust::of_client(settings)?;
        let summaries = Summaries { own: own.flatten(), authority: trust.first_to_expire() };
        let sends_name = trust.checks_name() || settings.server_name.is_some();
        let builder = ClientConfig::builder_with_provider(provider.into());
        let builder = builder.with_protocol_versions(&versions).map_err(invalid)?;
        let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(trust));
        let mut config = match identity {
            Some(identity) => builder.with_client_cert_resolver(identity),
            None => builder.with_no_client_auth(),
        };
        (config.enable_sni, config.resumption) = (sends_name, Resumption::disabled());
        let server_name = settings.server_name.as_deref().map(server_name).transpose()?;
        Ok(Self { config: config.into(), server_name, summaries })
    }

    /// The certificates that it was made from.
    pub fn summaries(&self) -> &Summaries {
        &self.summaries
    }

    fn connection(&self, host: &str) -> io::Result<ClientConnection> {
        let name = match &self.server_name {
            Some(name) => name.clone(),
            // rustls wants a name even if it is neither sent nor checked.
            None => server_name(if self.config.enable_sni { host } else { "unnamed" })?,
        };
        ClientConnection::new(self.config.clone(), name).map_err(invalid)
    }

    /// Does the handshake on a blocking socket that is connected to `host`, within the socket's
    /// timeouts. In TLS 1.3, a server's refusal of our certificate comes with the first read.
    ///
    /// # Errors
    /// If the socket fails, or either end does not accept the other.
    pub fn connect(&self, mut socket: TcpStream, host: &str) -> io::Result<BlockingStream> {
        let mut connection = self.connection(host)?;
        while connection.is_handshaking() {
            connection.complete_io(&mut socket).map_err(refusal::explained)?;
        }
        Ok(BlockingStream(Box::new(StreamOwned::new(connection, socket))))
    }

    pub(crate) fn session(&self, socket: mio::net::TcpStream, host: &str) -> io::Result<Session> {
        Ok(Session::new(socket, self.connection(host)?.into()))
    }
}

/// A client's TLS connection over a blocking socket.
#[derive(Debug)]
pub struct BlockingStream(Box<StreamOwned<ClientConnection, TcpStream>>);

impl BlockingStream {
    /// The socket, for its timeouts and addresses.
    pub fn socket(&self) -> &TcpStream {
        self.0.get_ref()
    }
}

impl Read for BlockingStream {
    /// A close without TLS's `close_notify` also counts as the normal end.
    fn read(&mut self, room: &mut [u8]) -> io::Result<usize> {
        match self.0.read(room) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(0),
            outcome => outcome,
        }
    }
}

impl Write for BlockingStream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
