//! Certificates made by the `openssl` program, in the ways that people make them.

use std::io;
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use kermes_tests::{Connection, Server, free_port};
use networking::tls::{Connector, Identity, Settings};
use tempfile::TempDir;

pub const NEW_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes";

/// A folder with the authority `ca`, and `node`, which it has signed.
pub struct Certificates(TempDir);

impl Certificates {
    pub fn new() -> Self {
        let certificates = Self(TempDir::new().unwrap());
        certificates.sign_itself("ca");
        certificates.issue("node", "ca", "");
        certificates
    }

    pub fn folder(&self) -> &Path {
        self.0.path()
    }

    pub fn path(&self, file: &str) -> String {
        self.folder().join(file).display().to_string()
    }

    pub fn openssl(&self, line: &str) {
        let mut command = Command::new("openssl");
        let output = command.args(line.split_whitespace()).current_dir(self.folder()).output();
        let output = output.expect("these tests need the openssl program");
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    }

    pub fn sign_itself(&self, name: &str) {
        let files = format!("-keyout {name}.key -out {name}.crt");
        self.openssl(&format!("req -x509 {NEW_KEY} -subj /CN={name} {files}"));
    }

    /// It has no alternative name. Without extensions, OpenSSL before 3.2 makes it version 1.
    pub fn issue(&self, name: &str, issuer: &str, extensions: &str) {
        self.openssl(&format!("req -new {NEW_KEY} -subj /CN={name} -keyout {name}.key -out csr"));
        std::fs::write(self.path("extensions"), extensions).unwrap();
        self.sign(name, issuer, if extensions.is_empty() { "" } else { "-extfile extensions" });
    }

    /// Signs the last request.
    pub fn sign(&self, name: &str, issuer: &str, options: &str) {
        let issuer = format!("-CA {issuer}.crt -CAkey {issuer}.key -CAcreateserial");
        self.openssl(&format!("x509 -req -in csr {issuer} {options} -out {name}.crt"));
    }

    /// Puts the certificates of `other` after those of `name`.
    pub fn append(&self, name: &str, other: &str) {
        let [name, other] = [name, other].map(|name| self.path(&format!("{name}.crt")));
        let both = [&name, &other].map(|path| std::fs::read(path).unwrap());
        std::fs::write(name, both.concat()).unwrap();
    }

    /// The settings of a client that trusts `ca`.
    pub fn client(&self, name: Option<&str>) -> Settings {
        let file = |name: &str, kind: &str| self.path(&format!("{name}.{kind}"));
        let mut settings = Settings::default();
        settings.ca_file = Some(self.path("ca.crt").into());
        settings.identity = name.map(|name| Identity::new(file(name, "crt"), file(name, "key")));
        settings
    }

    /// A server that is `node`, and is not running yet. `options` may start with a file.
    pub fn prepare(&self, program: PathBuf, options: &str) -> Node {
        let tls_port = free_port();
        let [cert, key, ca] = ["node.crt", "node.key", "ca.crt"].map(|file| self.path(file));
        let (file, options) = options.split_at(options.find("--").unwrap_or(options.len()));
        let options = format!(
            "{file} --tls-port {tls_port} --tls-cert-file {cert} --tls-key-file {key} \
             --tls-ca-cert-file {ca} --repl-diskless-sync-delay 0 {options}"
        );
        let server = Server::prepare(program, &options.split_whitespace().collect::<Vec<_>>());
        Node { server, tls_port, client: self.client(Some("node")) }
    }
}

pub struct Node {
    pub server: Server,
    pub tls_port: u16,
    client: Settings,
}

impl Node {
    pub fn started(self) -> Self {
        Self { server: self.server.started(), ..self }
    }

    pub fn connect_with(&self, settings: &Settings) -> io::Result<Connection> {
        let socket = TcpStream::connect(("127.0.0.1", self.tls_port))?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(Duration::from_secs(60)))?;
        Ok(Connection::over(Connector::new(settings).unwrap().connect(socket, "127.0.0.1")?))
    }

    pub fn connect(&self) -> Connection {
        self.connect_with(&self.client).unwrap()
    }

    pub fn serves(&self, settings: &Settings) -> bool {
        self.connect_with(settings).is_ok_and(|mut client| {
            client.send("PING");
            client.try_receive().is_some()
        })
    }
}
