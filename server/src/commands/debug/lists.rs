//! The subcommands of `DEBUG` that look inside listpacks, and at the nodes of long lists.

use config::size_in_bytes;
use object::{Limits, List, ListNode, ValueRef};

use super::keys::find;
use crate::commands::prelude::*;

/// A listpack states its size in 32 bits, so an item near that size can never be in one.
const PACKED_THRESHOLD_MAX: u64 = (1 << 32) - (1 << 20);

fn as_quicklist(value: ValueRef<'_>) -> Option<&List> {
    match value {
        ValueRef::List(list) if list.encoding() == "quicklist" => Some(list),
        _ => None,
    }
}

fn expanded_size(node: &ListNode) -> usize {
    node.expanded_size.unwrap_or(node.bytes.len())
}

/// What `DEBUG OBJECT` adds for a long list.
pub(super) fn node_fields(value: ValueRef, limits: &Limits) -> String {
    as_quicklist(value).map_or_else(String::new, |list| {
        format!(
            " ql_nodes:{} ql_avg_node:{:.2} ql_listpack_max:{} ql_compressed:{} ql_uncompressed_size:{}",
            list.node_count(),
            list.len() as f64 / list.node_count() as f64,
            limits.list_max_listpack_size,
            u8::from(limits.list_compress_depth > 0),
            list.nodes().map(|node| expanded_size(&node)).sum::<usize>(),
        )
    })
}

pub(super) fn packed_threshold(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    server.limits.list_packed_threshold = match size_in_bytes(&args[2]) {
        Some(0) => Limits::default().list_packed_threshold,
        Some(size @ ..=PACKED_THRESHOLD_MAX) => size as usize,
        _ => {
            return Err(err!("argument must be a memory value bigger than 1 and smaller than 4gb"));
        }
    };
    call.reply.ok();
    Ok(())
}

/// Answers with the whole drawing of a value that has one of these encodings.
fn draw(server: &Server, call: &mut Call, key: &Arg, encodings: &[&str]) -> Outcome {
    let entry = find(server, call, key)?;
    let value = entry.owned_value().filter(|it| encodings.contains(&it.view().encoding()));
    let value = value.ok_or_else(|| err!("Not a {} encoded object.", encodings[0]))?;
    call.reply.verbatim(*b"txt", value.draw(usize::MAX));
    Ok(())
}

pub(super) fn listpack(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    draw(server, call, &args[2], &["listpack", "listpackex"])
}

pub(super) fn quicklist(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    draw(server, call, &args[2], &["quicklist"])
}
