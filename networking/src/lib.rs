#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod group;
mod handover;
mod link;
mod listener;
mod output_limit;
mod resolver;
mod stream;
mod threads;
pub mod tls;

// For `handover.rs`.
use std::sync;

pub use {ae, resp};

pub use group::Group;
pub use link::{BufferPool, Link};
pub use listener::Listener;
pub use output_limit::{OutputLimit, Overrun};
pub use resolver::Resolver;
pub use stream::{Address, Stream};
pub use threads::{Direction, IoThreads, Job};
