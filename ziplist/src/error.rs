//! Why a run of bytes is not a packed list.

/// Bytes that are not a well-formed listpack or ziplist.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{format}, byte {offset}: {fault}")]
pub struct FormatError {
    format: &'static str,
    offset: usize,
    fault: Fault,
}

impl FormatError {
    pub(crate) fn new(format: &'static str, offset: usize, fault: Fault) -> Self {
        Self { format, offset, fault }
    }

    /// Where the faulty field or entry starts, counted from the start of the list.
    pub fn offset(&self) -> usize {
        self.offset
    }

    /// What is wrong there.
    pub fn fault(&self) -> Fault {
        self.fault
    }
}

/// The kinds of damage that validation finds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum Fault {
    /// There is no room for a header and an end mark.
    #[error("too short for a header and an end mark")]
    TooShort,
    /// The header's size is not the buffer's.
    #[error("the size in the header is not the real size")]
    WrongSize,
    /// The header's count is not the number of entries.
    #[error("the count in the header is not the number of entries")]
    WrongCount,
    /// A ziplist's header does not point at its last entry.
    #[error("the header does not point at the last entry")]
    WrongTail,
    /// The last byte is not `0xFF`.
    #[error("the end mark is missing")]
    MissingEnd,
    /// An entry starts with a byte that no encoding uses.
    #[error("unknown entry encoding")]
    UnknownEncoding,
    /// An entry runs past the end mark.
    #[error("the entry runs past the end")]
    EntryTooLong,
    /// The length that a backward walk would follow is wrong.
    #[error("the backward length does not match the entry")]
    WrongBackLength,
}
