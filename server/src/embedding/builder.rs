//! The settings of an embedded server.

use std::fmt::{self, Display};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use config::Config;

use super::port::Port;
use super::{EmbeddedServer, Error};

/// Settings for an [`EmbeddedServer`]. They are checked when it starts.
#[derive(Clone, Default)]
#[must_use = "nothing runs until `start` is called"]
pub struct Builder {
    directives: Vec<(String, Vec<u8>)>,
    seed: Option<u64>,
}

impl Builder {
    /// Sets any directive of `redis.conf`. The value is written as for `CONFIG SET`, without
    /// quotes; that of `user`, `rename-command` or `include` is the rest of its line in a file.
    /// As in a file, the last value wins, and `save` adds up.
    ///
    /// ```
    /// let server = kermes_server::EmbeddedServer::builder()
    ///     .directive("databases", 2)
    ///     .directive("requirepass", "two words")
    ///     .directive("user", "reader on >secret ~* +@read")
    ///     .start()?;
    /// # Ok::<(), kermes_server::Error>(())
    /// ```
    pub fn directive(mut self, name: &str, value: impl Display) -> Self {
        self.directives.push((name.into(), value.to_string().into()));
        self
    }

    /// Gives the server a folder, which must exist: the directive `dir`. It then persists as
    /// `redis-server` does. It loads what is there, and saves at the usual save points and when it
    /// stops, unless `save` and `appendonly` say otherwise.
    pub fn dir(mut self, path: impl AsRef<Path>) -> Self {
        self.directives.push(("dir".into(), path.as_ref().as_os_str().as_bytes().into()));
        self
    }

    /// Makes random picks (`SPOP`, `RANDOMKEY`) and the order of tables (`KEYS`, `SMEMBERS`) the
    /// same for the same requests, within one version of Kermes. Run, replication and node ids and
    /// `ACL GENPASS` stay random.
    ///
    /// This is for tests: whoever knows the seed can choose keys that collide.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed: Some(seed), ..self }
    }

    /// Starts a server, and returns once it has loaded its data and is serving.
    ///
    /// # Errors
    ///
    /// If a directive is wrong or would take over the process, the port is in use, or a file
    /// cannot be loaded.
    pub fn start(&self) -> Result<EmbeddedServer, Error> {
        let mut config = Config::for_embedding(&self.directives, self.seed).map_err(Error)?;
        let bus_port = config.cluster_enabled.then_some(&mut config.cluster_port);
        let mut ports = Vec::new();
        for number in [&mut config.port].into_iter().chain(bus_port).filter(|it| **it == 0) {
            let port =
                Port::reserve().map_err(|error| Error(format!("No port is free: {error}")))?;
            *number = port.number();
            ports.push(port);
        }
        let mut server = EmbeddedServer {
            address: (Port::HOST, config.port).into(),
            config,
            clock: Default::default(),
            thread: None,
            _ports: ports,
        };
        server.restart().map(|()| server)
    }
}

/// Without the values, which may be passwords.
impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.directives.iter().map(|(name, _)| name).collect();
        f.debug_struct("Builder").field("directives", &names).field("seed", &self.seed).finish()
    }
}
