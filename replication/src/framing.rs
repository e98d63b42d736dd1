//! Where a snapshot ends on the wire: after an announced length, or at an announced mark.

pub(crate) const MARK_LEN: usize = 40;

/// Separates a snapshot's bytes from their frame as they arrive.
#[doc(alias = "rdbSaveRioWithEOFMark")]
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Framing {
    end: End,
    received_len: u64,
    has_ended: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
enum End {
    After(u64),
    /// A primary that sends a snapshot as it makes it cannot know the length.
    Mark([u8; MARK_LEN]),
}

/// What [`Framing::unframe`] found at the start of its input.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Unframed {
    /// This many bytes belong to the snapshot.
    pub snapshot_len: usize,
    /// This many bytes have been used. Offer the rest again, with what arrives next.
    pub consumed_len: usize,
}

impl Framing {
    /// Reads the line before a snapshot, `$<length>` or `$EOF:<mark>`, without its line end.
    pub fn parse(line: &[u8]) -> Option<Self> {
        let end = match line.strip_prefix(b"$EOF:") {
            Some(mark) => End::Mark(mark.try_into().ok()?),
            None => End::After(crate::number(line.strip_prefix(b"$")?).filter(|&len| len > 0)?),
        };
        Some(Self { end, received_len: 0, has_ended: false })
    }

    /// The snapshot's length, if it was announced.
    pub fn announced_len(&self) -> Option<u64> {
        match self.end {
            End::After(len) => Some(len),
            End::Mark(_) => None,
        }
    }

    /// How much of it has come.
    pub fn received_len(&self) -> u64 {
        self.received_len
    }

    /// Whether all of it has come.
    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// Looks at all the bytes that have arrived and are not consumed.
    pub fn unframe(&mut self, input: &[u8]) -> Unframed {
        let (snapshot_len, mark_len) = match &self.end {
            _ if self.has_ended => (0, 0),
            End::After(len) => {
                let snapshot_len = (len - self.received_len).min(input.len() as u64);
                self.has_ended = self.received_len + snapshot_len == *len;
                (snapshot_len as usize, 0)
            }
            // Nothing follows the mark until we acknowledge, so it can only be the last bytes.
            End::Mark(mark) => {
                self.has_ended = input.ends_with(mark);
                (input.len().saturating_sub(MARK_LEN), if self.has_ended { MARK_LEN } else { 0 })
            }
        };
        self.received_len += snapshot_len as u64;
        Unframed { snapshot_len, consumed_len: snapshot_len + mark_len }
    }
}
