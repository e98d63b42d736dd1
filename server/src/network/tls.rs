//! The ends of TLS connections that the `tls-*` directives ask for.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use config::{Config, TlsAuthClients};
use networking::Stream;
use networking::tls::{
    Acceptor, CertificateSummary, ClientCertificate, Connector, Identity, Settings,
};
use observe::Report;

use super::renewal::Renewal;

/// Each is there only if it is turned on. A connection keeps the one that it was made with.
#[derive(Default)]
pub(crate) struct Tls {
    /// For `tls-port`.
    pub(crate) clients: Option<Acceptor>,
    /// For a replica and a sentinel.
    pub(crate) replication: Option<Connector>,
    /// For the bus, which has no password and so always wants a certificate.
    pub(crate) from_nodes: Option<Acceptor>,
    /// For the bus and `MIGRATE`.
    pub(crate) to_nodes: Option<Connector>,
    pub(super) in_use: InUse,
    pub(super) renewal: Option<Renewal>,
}

/// The certificates that the ends were made from.
#[derive(Default)]
pub(super) struct InUse {
    pub(super) server: Option<CertificateSummary>,
    /// That of `tls-client-cert-file`.
    pub(super) client: Option<CertificateSummary>,
    /// The first to expire.
    authority: Option<CertificateSummary>,
}

/// The identity of the directives that start with `prefix`, if any of them is set.
fn identity(
    config: &Config,
    prefix: &str,
    files: [&Option<PathBuf>; 2],
    pass_phrase: &Option<Vec<u8>>,
) -> anyhow::Result<Option<Identity>> {
    let mut identity = match files {
        [None, None] => return Ok(None),
        [None, _] => bail!("No {prefix}-cert-file configured!"),
        [_, None] => bail!("No {prefix}-key-file configured!"),
        [Some(cert), Some(key)] => Identity::new(config.path(cert), config.path(key)),
    };
    identity.pass_phrase = pass_phrase.clone();
    Ok(Some(identity))
}

fn settings_from(config: &Config) -> anyhow::Result<Settings> {
    let (mut settings, files) =
        (Settings::default(), [&config.tls_cert_file, &config.tls_key_file]);
    settings.identity = identity(config, "tls", files, &config.tls_key_file_pass)?;
    ensure!(settings.identity.is_some(), "No tls-cert-file configured!");
    settings.ca_file = config.tls_ca_cert_file.as_ref().map(|path| config.path(path));
    settings.ca_dir = config.tls_ca_cert_dir.as_ref().map(|path| config.path(path));
    let checks_peers = config.tls_auth_clients != TlsAuthClients::No
        || config.tls_cluster
        || config.tls_replication;
    ensure!(
        !checks_peers || settings.ca_file.is_some() || settings.ca_dir.is_some(),
        "Either tls-ca-cert-file or tls-ca-cert-dir must be specified when tls-cluster, \
         tls-replication or tls-auth-clients are enabled!"
    );
    settings.protocols = config.tls_protocols.clone();
    settings.ciphers = config.tls_ciphers.clone();
    settings.ciphersuites = config.tls_ciphersuites.clone();
    settings.prefers_own_ciphers = config.tls_prefer_server_ciphers;
    settings.sessions_max = match (config.tls_session_caching, config.tls_session_cache_size) {
        (false, _) => 0,
        (true, 0) => usize::MAX,
        (true, size) => size,
    };
    settings.session_lifetime = Duration::from_secs(config.tls_session_cache_timeout);
    Ok(settings)
}

impl Tls {
    /// Reads the certificates and keys, if anything uses them.
    pub(crate) fn open(config: &Config) -> anyhow::Result<Self> {
        match config.tls_port != 0 || config.tls_replication || config.tls_cluster {
            true => Self::read(config).context("Failed to configure TLS"),
            false => Ok(Self::default()),
        }
    }

    fn read(config: &Config) -> anyhow::Result<Self> {
        ensure!(
            cfg!(feature = "tls"),
            "this server was built without the `tls` feature: unset tls-port, tls-replication and \
             tls-cluster"
        );
        let mut settings = settings_from(config)?;
        // This comes first, so that a file which changes while it is read is read again later.
        let renewal = Renewal::new(config);
        let from_nodes = config.tls_cluster.then(|| Acceptor::new(&settings)).transpose()?;
        settings.client_certificate = match config.tls_auth_clients {
            TlsAuthClients::Yes => ClientCertificate::Required,
            TlsAuthClients::Optional => ClientCertificate::Optional,
            TlsAuthClients::No => ClientCertificate::Unwanted,
        };
        let clients = (config.tls_port != 0).then(|| Acceptor::new(&settings)).transpose()?;

        let files = [&config.tls_client_cert_file, &config.tls_client_key_file];
        let as_client = identity(config, "tls-client", files, &config.tls_client_key_file_pass)?;
        let has_client_identity = as_client.is_some();
        let connects = has_client_identity || config.tls_replication || config.tls_cluster;
        settings.identity = as_client.or(settings.identity);
        let connector = connects.then(|| Connector::new(&settings)).transpose()?;

        let accepting = clients.as_ref().or(from_nodes.as_ref()).map(Acceptor::summaries);
        let connecting = connector.as_ref().map(Connector::summaries);
        let as_server = accepting.or(connecting.filter(|_| !has_client_identity));
        let authorities =
            accepting.into_iter().chain(connecting).flat_map(|it| it.authority.clone());
        let in_use = InUse {
            server: as_server.and_then(|it| it.own.clone()),
            client: connecting.filter(|_| has_client_identity).and_then(|it| it.own.clone()),
            authority: authorities.min_by_key(|summary| *summary.valid_unix_seconds.end()),
        };
        let replication = connector.clone().filter(|_| config.tls_replication);
        let to_nodes = connector.filter(|_| config.tls_cluster);
        Ok(Self { clients, replication, from_nodes, to_nodes, in_use, renewal })
    }

    /// `INFO tls`.
    pub(crate) fn report(&self, report: &mut Report, unix_seconds: i64) {
        let InUse { server, client, authority } = &self.in_use;
        for (name, summary) in [("server", server), ("client", client), ("ca", authority)] {
            let (serial, seconds) = summary.as_ref().map_or(("none", 0), |summary| {
                (&summary.serial, summary.valid_unix_seconds.end() - unix_seconds)
            });
            report.field(format_args!("tls_{name}_cert_serial"), serial);
            report.field(format_args!("tls_{name}_cert_expires_in_seconds"), seconds.max(0));
        }
    }
}

/// How this server connects to one kind of peer.
#[derive(Clone, Copy)]
pub(crate) struct Dialer<'a> {
    source: Option<&'a str>,
    tls: Option<&'a Connector>,
}

impl<'a> Dialer<'a> {
    pub(crate) fn new(config: &'a Config, tls: &'a Option<Connector>) -> Self {
        Self { source: config.bind_source_addr.as_deref(), tls: tls.as_ref() }
    }

    /// Starts to connect.
    pub(crate) fn dial(self, peer: SocketAddr) -> io::Result<Stream> {
        let source = self.source.map(str::parse).transpose().map_err(io::Error::other)?;
        let stream = Stream::connect(peer, source)?;
        match self.tls {
            Some(connector) => stream.connect_tls(connector, &peer.ip().to_string()),
            None => Ok(stream),
        }
    }
}

/// Whether the stream has been in its TLS handshake for too long.
pub(crate) fn has_stalled(stream: &Stream, config: &Config) -> bool {
    let timeout = Duration::from_millis(config.handshake_timeout);
    stream.handshake_age().is_some_and(|age| age > timeout)
}
