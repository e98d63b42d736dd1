//! Reading or writing several links at once.
//!
//! With short requests, entering the kernel is a fifth of a server's work. With an io_uring, a
//! group enters the kernel once for all its links. Without one, it does so once for each.

use std::io;

use ae::Ring;

use crate::{BufferPool, Link};

/// Links that are read, or written, together. Each comes with a tag of the caller's.
#[derive(Debug)]
pub struct Group<T> {
    ring: Option<Ring>,
    members: Vec<Member<T>>,
}

#[derive(Debug)]
struct Member<T> {
    tag: T,
    link: Link,
    /// `None` while it waits for the ring.
    outcome: Option<io::Result<usize>>,
}

impl<T> Group<T> {
    /// The most links that it takes.
    pub const CAPACITY: usize = Ring::CAPACITY;

    /// An empty group.
    pub fn new(ring: Option<Ring>) -> Self {
        Self { ring, members: Vec::new() }
    }

    /// Whether it has a ring that works.
    pub fn has_ring(&self) -> bool {
        self.ring.as_ref().is_some_and(|ring| !ring.is_broken())
    }

    /// How many links it holds.
    pub fn len(&self) -> usize {
        self.members.len()
    }

    /// Whether it holds none.
    pub fn is_empty(&self) -> bool {
        self.members.is_empty()
    }

    /// Adds a link.
    ///
    /// # Panics
    /// If it holds [`CAPACITY`](Self::CAPACITY) links already.
    #[inline]
    pub fn push(&mut self, tag: T, link: Link) {
        assert!(self.members.len() < Self::CAPACITY, "the group is full");
        self.members.push(Member { tag, link, outcome: None });
    }

    /// Takes back the link that was added last, with the outcome of its read or write.
    #[inline]
    pub fn pop(&mut self) -> Option<(T, Link, io::Result<usize>)> {
        let Member { tag, link, outcome } = self.members.pop()?;
        Some((tag, link, outcome.unwrap_or(Ok(0))))
    }

    /// The bytes that it has allocated, apart from the buffers of its links.
    #[inline]
    pub(crate) fn memory_usage(&self) -> usize {
        self.members.capacity() * size_of::<Member<T>>()
    }

    pub(crate) fn links_mut(&mut self) -> impl Iterator<Item = (&T, &mut Link)> {
        self.members.iter_mut().map(|member| (&member.tag, &mut member.link))
    }

    pub(crate) fn remove(&mut self, is_meant: impl Fn(&T) -> bool) -> Option<(T, Link)> {
        let position = self.members.iter().position(|member| is_meant(&member.tag))?;
        let Member { tag, link, .. } = self.members.remove(position);
        Some((tag, link))
    }

    /// A ring stays with its thread, while a group passes between threads.
    pub(crate) fn swap_ring(&mut self, ring: &mut Option<Ring>) {
        std::mem::swap(&mut self.ring, ring);
    }

    /// Does for each link what [`Link::read`] does.
    pub fn read(&mut self, pool: &mut BufferPool) {
        let uses_ring = self.members.len() > 1 && self.has_ring();
        for Member { link, outcome, .. } in &mut self.members {
            *outcome = (!uses_ring || !link.prepare_to_receive(pool)).then(|| link.read(pool));
        }
        if uses_ring {
            self.run(Link::receive, Link::received);
        }
    }

    /// Does for each link what [`Link::write`] does.
    pub fn write(&mut self) {
        let uses_ring = self.members.len() > 1 && self.has_ring();
        for Member { link, outcome, .. } in &mut self.members {
            *outcome = (!uses_ring || !link.can_send_in_one()).then(|| link.write());
        }
        if uses_ring {
            self.run(Link::send, Link::sent);
        }
    }

    fn run(
        &mut self,
        transfer: impl Fn(&mut Link) -> ae::Transfer<'_>,
        finish: impl Fn(&mut Link, io::Result<usize>) -> io::Result<usize>,
    ) {
        let Some(ring) = &mut self.ring else { return };
        let waiting = self.members.iter_mut().filter(|member| member.outcome.is_none());
        let outcomes = ring.run(waiting.map(|member| transfer(&mut member.link)));
        let waiting = self.members.iter_mut().filter(|member| member.outcome.is_none());
        for (member, outcome) in waiting.zip(outcomes) {
            member.outcome = Some(finish(&mut member.link, outcome));
        }
    }
}
