//! The subcommands of `DEBUG` that look inside listpacks, and at the nodes of long lists.

use config::size_in_bytes;
use object::{Item, Limits, List, ListNode, ValueRef};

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

pub(super) fn listpack(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let mut items = Vec::new();
    let describe = |item: Item| items.push(format!("\"{}\"", item.text().escape_ascii()));
    match find(server, call, &args[2])?.value() {
        value if value.encoding() != "listpack" => {
            return Err(err!("Not a listpack encoded object."));
        }
        ValueRef::List(list) => list.for_each(describe),
        ValueRef::Set(set) => set.iter().for_each(describe),
        ValueRef::Hash(hash) => hash.iter().flat_map(<[_; 2]>::from).for_each(describe),
        ValueRef::SortedSet(set) => {
            set.as_listpack().iter().flat_map(|pack| pack.iter()).for_each(describe)
        }
        _ => {}
    }
    server.log.warning(format_args!("A listpack of {} items: {}", items.len(), items.join(" ")));
    call.reply.simple("Listpack structure printed on stdout");
    Ok(())
}

pub(super) fn quicklist(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let list = as_quicklist(find(server, call, &args[2])?.value());
    let list = list.ok_or_else(|| err!("Not a quicklist encoded object."))?;
    let describe = |node: ListNode| {
        let kind = if node.is_plain { "plain" } else { "packed" };
        format!("{kind}, {} bytes kept in {}", expanded_size(&node), node.bytes.len())
    };
    let nodes: Vec<_> = list.nodes().map(describe).collect();
    server.log.warning(format_args!("A quicklist of {} nodes: {}", nodes.len(), nodes.join("; ")));
    call.reply.simple("Quicklist structure printed on stdout");
    Ok(())
}
