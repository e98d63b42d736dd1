//! What an end of a TLS connection is made from.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

/// The PEM files with which an end proves who it is.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Identity {
    /// Its certificate, and then any intermediate ones.
    pub cert_file: PathBuf,
    /// Its private key.
    pub key_file: PathBuf,
    /// For a key that is encrypted.
    pub pass_phrase: Option<Vec<u8>>,
}

impl Identity {
    /// An identity whose key is not encrypted.
    pub fn new(cert_file: impl Into<PathBuf>, key_file: impl Into<PathBuf>) -> Self {
        Self { cert_file: cert_file.into(), key_file: key_file.into(), pass_phrase: None }
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Identity").field("cert_file", &self.cert_file).finish_non_exhaustive()
    }
}

/// Whether a server asks its clients who they are. A certificate that is shown must be good.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ClientCertificate {
    /// A client without one is refused.
    #[default]
    Required,
    /// A client may show one.
    Optional,
    /// None is asked for.
    Unwanted,
}

/// The settings of either end. Start from the default, and change fields.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// A server needs one.
    pub identity: Option<Identity>,
    /// A PEM file of trusted authorities. A client that has neither this nor `ca_dir` trusts the
    /// system's authorities, and since those vouch for anybody, checks the server's name too.
    pub ca_file: Option<PathBuf>,
    /// A folder of such files.
    pub ca_dir: Option<PathBuf>,
    /// Versions, as in `TLSv1.2 TLSv1.3`. Older ones may be listed, and are never spoken.
    pub protocols: Option<String>,
    /// The ciphers of TLS 1.2, as an OpenSSL cipher list.
    pub ciphers: Option<String>,
    /// The ciphers of TLS 1.3, with colons between them.
    pub ciphersuites: Option<String>,
    /// For a client: the name that it asks for (SNI).
    pub server_name: Option<String>,
    /// For a client: accept any certificate.
    pub insecure: bool,
    /// For a server.
    pub client_certificate: ClientCertificate,
    /// For a server: choose the cipher by our order, not the client's.
    pub prefers_own_ciphers: bool,
    /// For a server: how many sessions it keeps for clients to resume.
    pub sessions_max: usize,
    /// For a server: how long it keeps each.
    pub session_lifetime: Duration,
}
