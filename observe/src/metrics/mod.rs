//! The page that Prometheus reads, under redis_exporter's names, and the HTTP that carries it.

mod collect;
pub mod http;
mod names;
mod page;

pub use collect::Info;
pub use page::{Labels, Page};
