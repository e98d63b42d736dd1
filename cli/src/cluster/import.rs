//! `import`: moves or copies the keys of a single server into a cluster.
//!
//! The server sends them itself, with `MIGRATE`, so no write can come between a key's copy and its deletion.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::moving::migrate_words;
use super::node::NODE_TIMEOUT;
use crate::backup::loader::{Loader, libraries};
use crate::info::number_part;
use crate::keyspace::Scan;
use crate::options::Options;
use crate::output::{progress_bar, say};
use crate::servers::{Layout, Server};
use crate::target::{Address, Target, ask_password};

fn open_source(entry: &Target, options: &Options) -> Result<Server> {
    let address = options.text("cluster-from").and_then(Address::parse);
    let address = address.context("[ERR] --cluster import needs --cluster-from HOST:PORT")?;
    let password = match options.has("cluster-from-askpass") {
        true => Some(ask_password(&format!("Password of {address}: "))?),
        false => options.bytes("cluster-from-pass").map(Vec::from),
    };
    let user = options.bytes("cluster-from-user").map(Vec::from);
    ensure!(user.is_none() || password.is_some(), "--cluster-from-user needs a password");
    Server::open(Target {
        credentials: user.into_iter().chain(password).collect(),
        ..entry.at(address)
    })
}

pub(super) fn run(entry: Target, options: &Options) -> Result<()> {
    let mut source = open_source(&entry, options)?;
    let (info, from) = (source.info("default")?, source.target.to_string());
    ensure!(
        !info.is_cluster_node(),
        "[ERR] {from} is a cluster node. Use --cluster backup and restore."
    );
    let mut first = Server::open(entry.clone())?;
    let layout = Layout::read(&mut first)?
        .with_context(|| format!("[ERR] {entry} is not a cluster node"))?;
    let mut loader = Loader::new(first, Some(&layout))?;
    let databases = Vec::from_iter(
        info.numbered("db").filter(|it| number_part(it.1, "keys") > 0).map(|it| it.0),
    );
    loader
        .ensure_database(databases.iter().copied().max().unwrap_or(0))
        .context("[ERR] Nothing was imported")?;
    let codes = libraries(&mut source.connection).context(from.clone())?;
    loader.load_libraries(&codes, options.has("cluster-replace"))?;

    let (evicted_before, copies) = (loader.evicted_keys()?, options.has("cluster-copy"));
    let targets: Vec<_> = loader.servers().map(|server| server.target.clone()).collect();
    let timeout = Duration::from_millis(options.number("cluster-timeout").unwrap_or(60_000) as u64);
    let (connection, bar) = (&mut source.connection, progress_bar(info.keys() as usize, "keys"));
    connection.set_reply_timeout(Some(NODE_TIMEOUT + timeout));
    let mut count = 0;
    for database in databases {
        connection.call(&["SELECT", &database.to_string()])?;
        let mut scan = Scan::new(b"*", 1000);
        while let Some(mut keys) = scan.step(connection)? {
            keys.sort_by_cached_key(|key| loader.route(key));
            let by_node = keys.chunk_by(|key, next| loader.route(key) == loader.route(next));
            for batch in by_node
                .flat_map(|keys| keys.chunks(options.number("cluster-pipeline").unwrap_or(10)))
            {
                let Target { address, credentials, .. } = &targets[loader.route(&batch[0])];
                let mut request = migrate_words(address, credentials, database, options);
                request.extend_from_slice(batch);
                connection.call(&request).with_context(|| {
                    format!("[ERR] {from} could not send keys to {address}, after {count} that it did send")
                })?;
                count += batch.len();
                bar.inc(batch.len() as u64);
            }
        }
    }
    bar.finish_and_clear();
    let evicted = loader.evicted_keys()?.saturating_sub(evicted_before);
    ensure!(
        evicted == 0,
        "[ERR] The cluster evicted {evicted} keys meanwhile. Raise its maxmemory."
    );
    let verb = if copies { "Copied" } else { "Moved" };
    say!("[OK] {verb} {count} keys, and copied {} function libraries.", codes.len());
    if let (false, left @ 1..) = (copies, source.info("keyspace")?.keys()) {
        say!("[WARNING] {from} has {left} keys that were written meanwhile.");
    }
    Ok(())
}
