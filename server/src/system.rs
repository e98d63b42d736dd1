//! What the operating system says of this process, and lets it have.

use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// Descriptors for listeners, logs and dumps.
const RESERVED_DESCRIPTORS: u64 = 32;

/// Raises the limit on open files for `wanted` clients, and returns how many of them fit.
pub(crate) fn make_room_for_clients(wanted: usize) -> usize {
    let needed = wanted as u64 + RESERVED_DESCRIPTORS;
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return wanted };
    let raise = |limit: u64| setrlimit(Resource::RLIMIT_NOFILE, limit, limit.max(hard)).is_ok();
    let limit = [needed, needed.min(hard)].into_iter().find(|&limit| limit <= soft || raise(limit));
    limit.unwrap_or(soft).saturating_sub(RESERVED_DESCRIPTORS) as usize
}
