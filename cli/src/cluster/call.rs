//! `call`: one command on every node.

use anyhow::{Context, Result, anyhow, ensure};
use resp::Frame;

use super::node::NODE_TIMEOUT;
use crate::format::Format;
use crate::options::Options;
use crate::output::print;
use crate::servers::{Layout, Server};
use crate::target::Target;

/// Goes on past a node that fails, and then fails itself.
pub(super) fn run(entry: Target, command: &[&[u8]], options: &Options) -> Result<()> {
    let layout = Layout::read(&mut Server::open(entry.clone())?)?;
    let layout = layout.with_context(|| format!("[ERR] {entry} is not a cluster node"))?;
    let format = options.format();
    let (mut replies, mut failures) = (Vec::new(), 0);
    for member in &layout.members {
        let excluded_by =
            if member.is_primary() { "cluster-only-replicas" } else { "cluster-only-masters" };
        if options.has(excluded_by) {
            continue;
        }
        let target = Target { speaks_resp3: format == Format::Json, ..layout.target_of(member) };
        let outcome = match member.has_flag("noaddr") {
            true => Err(anyhow!("Node {} has no address", member.id)),
            false => target.connect().and_then(|mut connection| {
                connection.set_reply_timeout(Some(10 * NODE_TIMEOUT));
                connection.call(command)
            }),
        };
        failures += usize::from(outcome.is_err());
        let (name, text) = (target.to_string(), |error| Vec::from(format!("{error:#}")));
        if format == Format::Json {
            let failure =
                |error| Frame::Map(vec![(Frame::Bulk("error".into()), Frame::Bulk(text(error)))]);
            replies.push((Frame::Bulk(name.into()), outcome.unwrap_or_else(failure)));
            continue;
        }
        let reply = outcome.unwrap_or_else(|error| Frame::Error(text(error)));
        let label =
            if format == Format::Csv { format!("\"{name}\",") } else { format!("{name}: ") };
        let rendered = match format == Format::Typed && crate::session::is_page(command) {
            true => crate::format::page(&reply),
            false => format.render(&reply),
        };
        print(
            &[label.as_bytes(), rendered.strip_suffix(b"\n").unwrap_or(&rendered), b"\n"].concat(),
        );
    }
    if format == Format::Json {
        print(&format.render(&Frame::Map(replies)));
    }
    ensure!(failures == 0, "[ERR] The command failed on {failures} of the nodes");
    Ok(())
}
