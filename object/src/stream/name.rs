//! The name of a consumer or a producer, which each of its records shares.

use std::borrow::Borrow;
use std::ops::Deref;
use std::sync::Arc;

/// It is one word wide, where an `Arc<[u8]>` is two.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Name(Arc<Box<[u8]>>);

impl From<&[u8]> for Name {
    fn from(name: &[u8]) -> Self {
        Self(Arc::new(name.into()))
    }
}

impl Deref for Name {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Borrow<[u8]> for Name {
    fn borrow(&self) -> &[u8] {
        self
    }
}
