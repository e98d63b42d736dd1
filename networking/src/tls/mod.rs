//! TLS, by rustls: an [`Acceptor`] for a server's end and a [`Connector`] for a client's.
//!
//! A peer is checked against the authorities that were named, and not by host name, as in Redis.
//! Without the crate's `tls` feature the types are still here, and making either end is an error.
//!
//! ```no_run
//! use std::io::Write;
//! use kermes_networking::tls::{Connector, Identity, Settings};
//!
//! let mut settings = Settings::default();
//! settings.ca_file = Some("ca.crt".into());
//! settings.identity = Some(Identity::new("client.crt", "client.key"));
//! let socket = std::net::TcpStream::connect("localhost:6379")?;
//! Connector::new(&settings)?.connect(socket, "localhost")?.write_all(b"PING\r\n")?;
//! # Ok::<(), std::io::Error>(())
//! ```

#[cfg(not(feature = "tls"))]
mod absent;
#[cfg(feature = "tls")]
mod authorities;
#[cfg(feature = "tls")]
mod certificate;
#[cfg(feature = "tls")]
mod ciphers;
#[cfg(feature = "tls")]
mod constraints;
#[cfg(feature = "tls")]
mod curves;
#[cfg(feature = "tls")]
mod ends;
mod facts;
#[cfg(feature = "tls")]
mod files;
#[cfg(feature = "tls")]
mod refusal;
#[cfg(feature = "tls")]
mod resumption;
#[cfg(feature = "tls")]
mod session;
mod settings;
#[cfg(feature = "tls")]
mod trust;
#[cfg(feature = "tls")]
mod uses;

#[cfg(not(feature = "tls"))]
use absent::{self as ends, self as session};
pub use ends::{Acceptor, BlockingStream, Connector};
pub use facts::{CertificateSummary, PeerNames, Summaries};
pub(crate) use session::Session;
pub use settings::{ClientCertificate, Identity, Settings};
