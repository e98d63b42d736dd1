//! How much to read from a client at once.
//!
//! A client gets one read and one write in a turn. The usual read holds hundreds of short requests,
//! but only a few with values of some kilobytes, and each write then costs more than they do. So a
//! client that fills its reads with such requests gets bigger ones.

/// What any read has room for.
const USUAL_LEN: usize = 16 << 10;
/// With the rest of a request before it, this still makes a buffer that is kept for other clients.
const ROOM_MAX: usize = 96 << 10;
/// A read is not widened for more requests than a batch has, since other clients wait for them.
const REQUESTS_MAX: usize = 32;

/// The wide reads of one group end at this many bytes, which are still in the cache when they run.
pub(super) const GROUP_ROOM_MAX: usize = 256 << 10;

#[derive(Debug, Default)]
pub(crate) struct Appetite {
    /// Of the last read that brought any bytes.
    pub(super) read_len: usize,
    /// The mean of the requests that ran last.
    request_len: usize,
}

impl Appetite {
    /// `count` requests of `len` bytes in all have run.
    #[inline]
    pub(crate) fn note_requests(&mut self, count: usize, len: usize) {
        self.request_len = len / count;
    }

    /// The room for the next read, if that is more than usual.
    #[inline]
    pub(super) fn room(&self) -> Option<usize> {
        let room = (2 * self.read_len).min(REQUESTS_MAX * self.request_len.min(ROOM_MAX));
        (room > USUAL_LEN).then_some(room.min(ROOM_MAX))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_full_reads_of_long_requests_are_widened() {
        let room = |read_len, request_len| Appetite { read_len, request_len }.room();
        assert_eq!(room(USUAL_LEN, 4096), Some(2 * USUAL_LEN));
        assert_eq!(room(ROOM_MAX, 1 << 30), Some(ROOM_MAX));
        assert_eq!(room(ROOM_MAX, 1024), Some(32 << 10));
        assert_eq!(room(USUAL_LEN, 50), None);
        assert_eq!(room(4096, 4096), None);
    }
}
