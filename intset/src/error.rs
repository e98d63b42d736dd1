//! Why a run of bytes is not an intset.

/// Bytes that are not a well-formed intset.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("intset, byte {offset}: {fault}")]
pub struct FormatError {
    offset: usize,
    fault: &'static str,
}

impl FormatError {
    pub(crate) fn new(offset: usize, fault: &'static str) -> Self {
        Self { offset, fault }
    }

    /// Where the faulty field or member starts, counted from the start of the set.
    pub fn offset(&self) -> usize {
        self.offset
    }
}
