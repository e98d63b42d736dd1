//! Writes keys and functions to a server, or to the primaries of a cluster, each key to its slot's owner.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use db::SLOTS;
use rdb::payload::Payload;
use resp::Frame;

use crate::connection::Connection;
use crate::output::quoted;
use crate::servers::{Layout, Server};

/// A batch is sent when it has so many bytes. Its replies are read before the next is sent, so a
/// server works on one while the next is made.
const BATCH_BYTES: usize = 128 << 10;
const REPLY_TIME_MAX: Duration = Duration::from_secs(300);

struct Outlet {
    server: Server,
    database: usize,
    batch: Vec<u8>,
    /// The key that each request is for, in the batch and in the one before it.
    queued: Vec<Vec<u8>>,
    awaited: Vec<Vec<u8>>,
}

impl Outlet {
    fn queue(&mut self, key: &[u8], request: &[&[u8]]) {
        resp::encode_request(&mut self.batch, request);
        self.queued.push(key.into());
    }

    fn send(&mut self) -> Result<()> {
        let Server { connection, target } = &mut self.server;
        for key in std::mem::replace(&mut self.awaited, std::mem::take(&mut self.queued)) {
            if let Frame::Error(text) = connection.reply().with_context(|| target.to_string())? {
                bail!(
                    "{target} refused the key {}: {}",
                    quoted(&key),
                    String::from_utf8_lossy(&text)
                );
            }
        }
        connection.send_raw(&std::mem::take(&mut self.batch)).with_context(|| target.to_string())
    }
}

pub(crate) struct Loader {
    outlets: Vec<Outlet>,
    /// The index of each slot's outlet.
    routes: Vec<usize>,
}

/// The source code of each library of functions that a server has.
pub(crate) fn libraries(connection: &mut Connection) -> Result<Vec<Vec<u8>>> {
    let dump = match connection.call(&["FUNCTION", "DUMP"]) {
        // Servers before 7.0 have none.
        Err(error) if error.to_string().contains("unknown command") => return Ok(Vec::new()),
        outcome => outcome.context("FUNCTION DUMP failed")?,
    };
    Ok(Payload::verified(dump.as_bytes().unwrap_or_default())?.libraries()?)
}

impl Loader {
    /// Into the cluster that `layout` describes, or else into `entry`.
    pub(crate) fn new(entry: Server, layout: Option<&Layout>) -> Result<Self> {
        ensure!(
            entry.target.database == 0,
            "Each key keeps its database, so the URI must name none"
        );
        let (mut servers, mut routes) = (vec![entry], vec![0; SLOTS]);
        if let Some(layout) = layout {
            let unserved = layout.unserved_count();
            ensure!(
                unserved == 0,
                "No node serves {unserved} of the slots. Create or fix the cluster first."
            );
            for (index, member) in layout.owners().enumerate() {
                member.slots.iter().for_each(|&slot| routes[usize::from(slot)] = index);
            }
            // A primary without slots needs the functions all the same.
            let idle = layout.members.iter().filter(|it| it.is_primary() && it.slots.is_empty());
            let members = layout.owners().chain(idle.filter(|it| !it.is_failing()));
            servers =
                members.map(|it| Server::open(layout.target_of(it))).collect::<Result<_>>()?;
        }
        let outlets = servers.into_iter().map(|mut server| {
            server.connection.set_reply_timeout(Some(REPLY_TIME_MAX));
            Outlet {
                server,
                database: 0,
                batch: Vec::new(),
                queued: Vec::new(),
                awaited: Vec::new(),
            }
        });
        Ok(Self { outlets: outlets.collect(), routes })
    }

    /// The caller leaves them in database 0, and uses them only while no key is on its way.
    pub(crate) fn servers(&mut self) -> impl Iterator<Item = &mut Server> {
        self.outlets.iter_mut().map(|outlet| &mut outlet.server)
    }

    /// The place of a key's owner among the [`servers`](Self::servers).
    pub(crate) fn route(&self, key: &[u8]) -> usize {
        self.routes[usize::from(db::slot_of(key))]
    }

    pub(crate) fn ensure_database(&mut self, database: usize) -> Result<()> {
        for Server { connection, target } in self.servers().filter(|_| database > 0) {
            let selected = connection.call(&["SELECT", &database.to_string()]);
            selected.with_context(|| format!("{target} has no database {database}"))?;
            connection.call(&["SELECT", "0"])?;
        }
        Ok(())
    }

    pub(crate) fn evicted_keys(&mut self) -> Result<u64> {
        self.servers().map(|server| Ok(server.info("stats")?.number("evicted_keys"))).sum()
    }

    /// A library that is there already with the same code is no conflict.
    pub(crate) fn load_libraries(&mut self, codes: &[Vec<u8>], replaces: bool) -> Result<()> {
        for Server { connection, target } in self.servers().filter(|_| !codes.is_empty()) {
            let present = libraries(connection).with_context(|| target.to_string())?;
            for code in codes.iter().filter(|code| !present.contains(code)) {
                let mut request = vec![&b"FUNCTION"[..], b"LOAD", code];
                if replaces {
                    request.insert(2, b"REPLACE");
                }
                connection.call(&request).with_context(|| format!("{target} refused a library"))?;
            }
        }
        Ok(())
    }

    /// Sends a request for `key`, sooner or later. An error may be that of an earlier key.
    pub(crate) fn write(&mut self, database: usize, key: &[u8], request: &[&[u8]]) -> Result<()> {
        let index = self.route(key);
        let outlet = &mut self.outlets[index];
        if std::mem::replace(&mut outlet.database, database) != database {
            outlet.queue(key, &[b"SELECT", database.to_string().as_bytes()]);
        }
        outlet.queue(key, request);
        if outlet.batch.len() >= BATCH_BYTES { outlet.send() } else { Ok(()) }
    }

    /// Waits until all keys have been taken.
    pub(crate) fn finish(&mut self) -> Result<()> {
        self.outlets.iter_mut().try_for_each(Outlet::send)?;
        self.outlets.iter_mut().try_for_each(Outlet::send)
    }
}
