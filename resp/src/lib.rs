#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod decimal;
mod frame;
mod reply;
mod request;
mod split;

pub use frame::{Frame, FrameError};
pub use reply::{Mark, Protocol, Reply};
pub use request::{Request, RequestBuffer, RequestError, RequestLimits, encode_request};
pub use split::{UnbalancedQuotes, push_quoted, push_word, split_line};
