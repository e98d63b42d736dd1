//! What an operator can see of the server.

mod stats;

pub(crate) use stats::Stats;
