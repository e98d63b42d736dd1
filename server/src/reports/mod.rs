//! What an operator can see of the server. These files gather each part's figures, and the `observe`
//! crate formats them.

mod info;
mod key_sizes;
mod memory;
mod metrics;

pub(crate) use info::info;
pub(crate) use memory::{MemoryMarks, bytes_shared_by_replies, memory_use, rehashing};
pub(crate) use metrics::serve_metrics;
