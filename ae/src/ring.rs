//! Many reads and writes in one system call, through Linux's io_uring.
//!
//! Readiness still comes from the reactor. Every transfer here is told not to wait, so it ends
//! within the call that submits it, and the kernel keeps no buffer of ours afterwards.

use std::io;
use std::os::fd::BorrowedFd;

/// One read from a socket, or one write to it.
#[derive(Debug)]
#[non_exhaustive]
pub enum Transfer<'a> {
    /// A read into this buffer.
    Receive(BorrowedFd<'a>, &'a mut [u8]),
    /// A write of these bytes.
    Send(BorrowedFd<'a>, &'a [u8]),
    /// A write of these pieces, one after the other.
    SendPieces(BorrowedFd<'a>, [&'a [u8]; 3]),
}

/// A way to make up to [`Ring::CAPACITY`] transfers with one system call.
pub struct Ring {
    queues: system::Queues,
    /// A count of bytes, or a negated error number.
    results: Vec<i32>,
}

impl Ring {
    /// The most transfers in one call.
    pub const CAPACITY: usize = 64;

    /// An idle ring.
    ///
    /// # Errors
    /// On other systems than Linux, before its version 5.7, and where io_uring is forbidden, as it
    /// is in many containers.
    pub fn new() -> io::Result<Self> {
        Ok(Self { queues: system::Queues::new()?, results: Vec::new() })
    }

    /// Makes the transfers, and gives the outcome of each, in order, as a non-blocking `read` or
    /// `write` would. Those past the capacity are not made and have no outcome.
    pub fn run<'a>(&mut self, transfers: impl IntoIterator<Item = Transfer<'a>>) -> Outcomes<'_> {
        self.results.clear();
        self.queues.run(transfers.into_iter().take(Self::CAPACITY), &mut self.results);
        Outcomes(self.results.iter())
    }

    /// Whether the kernel has stopped taking transfers. They then all end as interrupted.
    pub fn is_broken(&self) -> bool {
        self.queues.is_broken()
    }
}

/// For each transfer of a [`Ring::run`], how many bytes it moved.
#[derive(Debug, Clone)]
pub struct Outcomes<'a>(std::slice::Iter<'a, i32>);

impl Iterator for Outcomes<'_> {
    type Item = io::Result<usize>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let &result = self.0.next()?;
        Some(usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result)))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl ExactSizeIterator for Outcomes<'_> {}

impl std::fmt::Debug for Ring {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Ring").finish_non_exhaustive()
    }
}

#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
mod system {
    use std::io;
    use std::mem::{self, MaybeUninit};
    use std::os::fd::AsRawFd;

    use io_uring::types::Fd;
    use io_uring::{IoUring, opcode, squeue};

    use super::{Ring, Transfer};

    pub(super) struct Queues(Option<IoUring>);

    /// What an entry for [`Transfer::SendPieces`] points to.
    type Message = MaybeUninit<(libc::msghdr, [libc::iovec; 3])>;

    fn entry(transfer: Transfer<'_>, message: &mut Message) -> squeue::Entry {
        let len = |bytes: &[u8]| bytes.len().min(1 << 30) as u32;
        match transfer {
            Transfer::Receive(socket, room) => {
                opcode::Recv::new(Fd(socket.as_raw_fd()), room.as_mut_ptr(), len(room))
                    .flags(libc::MSG_DONTWAIT)
                    .build()
            }
            Transfer::Send(socket, bytes) => {
                opcode::Send::new(Fd(socket.as_raw_fd()), bytes.as_ptr(), len(bytes))
                    .flags(libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL)
                    .build()
            }
            Transfer::SendPieces(socket, pieces) => {
                let pieces = pieces.map(|piece| libc::iovec {
                    iov_base: piece.as_ptr().cast_mut().cast(),
                    iov_len: piece.len(),
                });
                // SAFETY: a `msghdr` is numbers and pointers, all of which may be zero.
                let (header, pieces) = message.write((unsafe { mem::zeroed() }, pieces));
                (header.msg_iov, header.msg_iovlen) = (pieces.as_mut_ptr(), pieces.len() as _);
                opcode::SendMsg::new(Fd(socket.as_raw_fd()), header)
                    .flags((libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL) as u32)
                    .build()
            }
        }
    }

    impl Queues {
        pub(super) fn new() -> io::Result<Self> {
            let ring = IoUring::builder().dontfork().build(Ring::CAPACITY as u32)?;
            let is_recent = ring.params().is_feature_fast_poll();
            is_recent.then_some(Self(Some(ring))).ok_or(io::ErrorKind::Unsupported.into())
        }

        pub(super) fn is_broken(&self) -> bool {
            self.0.is_none()
        }

        pub(super) fn run<'a>(
            &mut self,
            transfers: impl Iterator<Item = Transfer<'a>>,
            results: &mut Vec<i32>,
        ) {
            // If `transfers` panics, the ring is dropped with the entries that it has not submitted.
            let Some(mut ring) = self.0.take() else {
                return results.extend(transfers.map(|_| -libc::EINTR));
            };
            let mut submission = ring.submission();
            let mut messages = [Message::uninit(); Ring::CAPACITY];
            for ((number, transfer), message) in (0..).zip(transfers).zip(&mut messages) {
                // SAFETY: the buffer and the socket are borrowed for `'a`, which outlasts this call.
                // The message stays where it is until the call ends, and below we return only once
                // each entry has completed or can never be submitted.
                let pushed =
                    unsafe { submission.push(&entry(transfer, message).user_data(number)) };
                debug_assert!(pushed.is_ok(), "the queue was empty, and is long enough");
                results.push(-libc::EINTR);
            }
            drop(submission);
            let mut unfinished = results.len();
            while unfinished > 0 {
                let outcome = ring.submit_and_wait(unfinished);
                for completion in ring.completion() {
                    results[completion.user_data() as usize] = completion.result();
                    unfinished -= 1;
                }
                let is_refused =
                    outcome.is_err_and(|error| error.kind() != io::ErrorKind::Interrupted);
                if is_refused && ring.submission().len() == unfinished {
                    return;
                }
            }
            self.0 = Some(ring);
        }
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use std::io;

    pub(super) enum Queues {}

    impl Queues {
        pub(super) fn new() -> io::Result<Self> {
            Err(io::ErrorKind::Unsupported.into())
        }

        pub(super) fn is_broken(&self) -> bool {
            match *self {}
        }

        pub(super) fn run<T>(&mut self, _: T, _: &mut Vec<i32>) {
            match *self {}
        }
    }
}
