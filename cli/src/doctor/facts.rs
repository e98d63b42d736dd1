//! What the doctor asks a server. Only `INFO` has to be allowed.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, ensure};
use object::number::human_bytes;
use resp::Frame;

use crate::connection::Connection;
use crate::info::{Info, field, pairs};
use crate::keyspace::Scan;
use crate::keyspace::sizes::{Key, Measure, measure_keys};
use crate::servers::Server;

/// About how many keys of a server are looked at.
const SAMPLE_LEN: usize = 20_000;
const REPLY_TIME_MAX: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Facts {
    pub(super) info: Info,
    /// Empty if the server would not say.
    pub(super) settings: BTreeMap<String, String>,
    pub(super) cluster: Info,
    /// The microseconds and the command's name of each entry of the slow log.
    pub(super) slow_commands: Vec<(u64, String)>,
    /// Whether a client is let in without a password.
    pub(super) is_open: bool,
    pub(super) modules: Vec<String>,
    pub(super) sample: Vec<Key>,
    /// The commands that were refused.
    pub(super) refused: Vec<&'static str>,
}

impl Facts {
    pub(super) fn gather(server: &mut Server) -> Result<Self> {
        server.connection.set_reply_timeout(Some(REPLY_TIME_MAX));
        let mut facts = Self { info: server.info("all")?, ..Self::default() };
        let is_sentinel =
            ["redis_mode", "server_mode"].iter().any(|it| facts.info.text(it) == "sentinel");
        ensure!(
            !is_sentinel,
            "{} is a sentinel. Examine the servers that it watches.",
            server.target
        );
        let connection = &mut server.connection;
        let text = |frame: &Frame| {
            String::from_utf8_lossy(frame.as_bytes().unwrap_or_default()).into_owned()
        };

        let settings = facts.ask(connection, "CONFIG GET *")?;
        facts.settings = pairs(&settings)
            .map(|(name, value)| (name.escape_ascii().to_string(), text(value)))
            .collect();
        for entry in facts.ask(connection, "SLOWLOG GET 128")?.as_slice().unwrap_or_default() {
            if let Some([_, _, Frame::Integer(time), Frame::Array(words), ..]) = entry.as_slice() {
                let name = words.first().and_then(Frame::as_bytes).unwrap_or_default();
                facts
                    .slow_commands
                    .push((*time as u64, name.to_ascii_uppercase().escape_ascii().to_string()));
            }
        }
        let user = facts.ask(connection, "ACL GETUSER default")?;
        let flags = field(&user, "flags").and_then(Frame::as_slice).unwrap_or_default();
        facts.is_open =
            ["on", "nopass"].iter().all(|flag| flags.iter().any(|own| text(own) == *flag));
        let modules = facts.ask(connection, "MODULE LIST")?;
        facts.modules = modules
            .as_slice()
            .into_iter()
            .flatten()
            .filter_map(|it| field(it, "name"))
            .map(text)
            .collect();
        if facts.info.is_cluster_node() {
            facts.cluster = Info::parse(text(&facts.ask(connection, "CLUSTER INFO")?).as_bytes());
        }
        // A replica has its primary's keys.
        let has_own_keys = !(facts.info.is_replica() && facts.info.is_cluster_node());
        if has_own_keys && facts.take_sample(connection).is_err() {
            facts.refused.push("SCAN");
        }
        Ok(facts)
    }

    fn ask(&mut self, connection: &mut Connection, line: &'static str) -> Result<Frame> {
        connection.send(&Vec::from_iter(line.split(' ')))?;
        let reply = connection.reply()?;
        if matches!(reply, Frame::Error(_)) {
            self.refused.push(line);
        }
        Ok(reply)
    }

    fn take_sample(&mut self, connection: &mut Connection) -> Result<()> {
        // Looking at a key must not save it from eviction. Servers before 7.2 refuse this.
        connection.pipeline([vec![&b"CLIENT"[..], b"NO-TOUCH", b"ON"]])?;
        let databases: Vec<_> = self.info.numbered("db").map(|(number, _)| number).collect();
        for (index, database) in databases.iter().enumerate() {
            if databases != [0] {
                connection.call(&["SELECT", &database.to_string()])?;
            }
            let (mut scan, len) =
                (Scan::new(b"*", 500), SAMPLE_LEN * (index + 1) / databases.len());
            while self.sample.len() < len
                && let Some(names) = scan.step(connection)?
            {
                self.sample.extend(measure_keys(connection, names, Measure::Elements)?);
            }
        }
        Ok(())
    }

    pub(super) fn setting(&self, name: &str) -> Option<&str> {
        self.settings.get(name).map(String::as_str)
    }

    pub(super) fn summary(&self) -> String {
        let (info, (product, version)) = (&self.info, self.info.product());
        let role = if info.is_replica() { "replica" } else { "primary" };
        let (keys, memory) = (info.keys(), human_bytes(info.number("used_memory")));
        format!("{product} {version}, {role}, {keys} keys, {memory} in use")
    }
}
