//! The thresholds at which a value leaves its compact encoding, and what else building one needs.

use dict::Seed;

use crate::NameCache;
use crate::module::ModuleType;
use crate::stream::Window;

/// When values change their encoding. The defaults are Redis's, and a random seed.
///
/// A value does not keep its limits, which are bigger than many a value. Make them once and
/// pass them to each call that may convert; they may differ from call to call.
#[doc(alias("hash_max_ziplist_entries", "list_max_ziplist_entries", "zset_max_ziplist_entries"))]
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// The most fields of a packed hash.
    pub hash_max_listpack_entries: usize,
    /// The longest field or value of a packed hash, in bytes.
    pub hash_max_listpack_value: usize,
    /// Where packed hashes find the field names that they have in common. By default each has its own.
    pub hash_name_cache: Option<NameCache>,
    /// The most members of an integer set.
    pub set_max_intset_entries: usize,
    /// The most members of a packed set.
    pub set_max_listpack_entries: usize,
    /// The longest member of a packed set, in bytes.
    pub set_max_listpack_value: usize,
    /// The most members of a packed sorted set.
    pub zset_max_listpack_entries: usize,
    /// The longest member of a packed sorted set, in bytes.
    pub zset_max_listpack_value: usize,
    /// The size of a list's nodes: a count of items, or -1 to -5 for 4 KB to 64 KB.
    pub list_max_listpack_size: i64,
    /// How many nodes at each end of a list stay uncompressed; 0 compresses none.
    pub list_compress_depth: usize,
    /// A list item of this many bytes gets a node to itself (`DEBUG QUICKLIST-PACKED-THRESHOLD`).
    pub list_packed_threshold: usize,
    /// The most bytes of a stream's block; 0 for no limit.
    pub stream_node_max_bytes: usize,
    /// The most entries of a stream's block; 0 for no limit.
    pub stream_node_max_entries: usize,
    /// The window of idempotent producers that a new stream gets.
    pub stream_window: Window,
    /// The most bytes of a sparse HyperLogLog.
    pub hll_sparse_max_bytes: usize,
    /// The seed of the hash tables that values convert to.
    pub seed: Seed,
    /// The types that a dump or a `RESTORE` payload may hold besides the built-in ones.
    pub module_types: &'static [ModuleType],
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            hash_max_listpack_entries: 512,
            hash_max_listpack_value: 64,
            hash_name_cache: None,
            set_max_intset_entries: 512,
            set_max_listpack_entries: 128,
            set_max_listpack_value: 64,
            zset_max_listpack_entries: 128,
            zset_max_listpack_value: 64,
            list_max_listpack_size: -2,
            list_compress_depth: 0,
            list_packed_threshold: 1 << 30,
            stream_node_max_bytes: 4096,
            stream_node_max_entries: 100,
            stream_window: Window::default(),
            hll_sparse_max_bytes: 3000,
            seed: Seed::default(),
            module_types: &[],
        }
    }
}
