//! A node: a tower of links, and a block of entries.

/// A node's place in the list's arena. Half the size of a pointer, and it needs no `unsafe`.
pub(crate) type NodeId = u32;

/// The node before all others. It has no entries, and the last link of each level leads back to it.
pub(crate) const HEAD: NodeId = 0;

/// With a quarter of the nodes on each next level, this is enough for 4^16 nodes.
pub(crate) const MAX_LEVELS: usize = 16;

/// All but one node in 256 are this low, and keep their whole tower beside their first entry.
const INLINE_LEVELS: usize = 4;

/// A block grows and shrinks by this many entries. Doubling would leave a quarter of it unused.
const GROWTH_STEP: usize = 8;

#[doc(alias("zskiplistLevel", "forward", "span"))]
#[derive(Clone, Copy, Default)]
pub(crate) struct Link {
    pub(crate) next: NodeId,
    /// The entries from the start of this node to the start of `next`, or to the end of the list.
    pub(crate) span: u32,
}

/// The fields are in the order in which a search needs them.
#[doc(alias("zskiplistNode", "backward"))]
#[derive(Clone)]
#[repr(C)]
pub(crate) struct Node<T> {
    /// A copy of `entries[0]`, so that a search that passes by does not touch the block. `None` in
    /// the head, which is how a search sees the end of a level.
    pub(crate) first: Option<T>,
    low_links: [Link; INLINE_LEVELS],
    pub(crate) entries: Vec<T>,
    pub(crate) high_links: Box<[Link]>,
    pub(crate) previous: NodeId,
    height: u8,
}

impl<T> Node<T> {
    pub(crate) fn head() -> Self {
        Self::empty(MAX_LEVELS)
    }

    pub(crate) fn empty(height: usize) -> Self {
        Self {
            first: None,
            low_links: Default::default(),
            entries: Vec::new(),
            high_links: vec![Link::default(); height.saturating_sub(INLINE_LEVELS)].into(),
            previous: HEAD,
            height: height as u8,
        }
    }

    #[inline]
    pub(crate) fn height(&self) -> usize {
        self.height.into()
    }

    #[inline]
    pub(crate) fn next(&self) -> NodeId {
        self.low_links[0].next
    }

    #[inline]
    pub(crate) fn link(&self, level: usize) -> Link {
        match self.low_links.get(level) {
            Some(&link) => link,
            None => self.high_links[level - INLINE_LEVELS],
        }
    }

    #[inline]
    pub(crate) fn link_mut(&mut self, level: usize) -> &mut Link {
        match self.low_links.get_mut(level) {
            Some(link) => link,
            None => &mut self.high_links[level - INLINE_LEVELS],
        }
    }

    /// How many of the block's entries are before a point.
    ///
    /// Each probe of a binary search would wait for the cache miss of the one before. Probes at a
    /// fixed stride are known in advance, so the processor fetches them together.
    #[inline]
    pub(crate) fn partition_point(&self, mut is_before: impl FnMut(&T) -> bool) -> usize {
        const STRIDE: usize = 8;
        let mut start = 0;
        while self.entries.get(start + STRIDE - 1).is_some_and(&mut is_before) {
            start += STRIDE;
        }
        let end = self.entries.len().min(start + STRIDE - 1);
        start + self.entries[start..end].partition_point(is_before)
    }

    pub(crate) fn allocation_size(&self) -> usize {
        self.entries.capacity() * size_of::<T>() + size_of_val(&*self.high_links)
    }
}

impl<T: Clone> Node<T> {
    #[inline]
    pub(crate) fn insert(&mut self, offset: usize, entry: T) {
        if self.entries.len() == self.entries.capacity() {
            self.entries.reserve_exact(GROWTH_STEP - self.entries.len() % GROWTH_STEP);
        }
        if offset == 0 {
            self.first = Some(entry.clone());
        }
        self.entries.insert(offset, entry);
    }

    /// Renews the copy of the first entry, and gives back spare room. Call it after changing
    /// `entries`.
    pub(crate) fn settle(&mut self) {
        self.first = self.entries.first().cloned();
        if self.entries.capacity() - self.entries.len() >= 2 * GROWTH_STEP {
            // `shrink_to` would let many allocators keep the larger block.
            let mut fitted = Vec::with_capacity(self.entries.len().next_multiple_of(GROWTH_STEP));
            fitted.append(&mut self.entries);
            self.entries = fitted;
        }
    }
}
