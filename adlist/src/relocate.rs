//! Moving a list's allocations, so that an allocator can empty its sparsest pages.

use crate::List;

impl<T> List<T> {
    /// Moves the nodes to a new allocation if `should_move` accepts the address of the present one.
    /// Every handle stays valid.
    pub fn relocate(&mut self, should_move: impl FnOnce(*const u8) -> bool) {
        if self.capacity() > 0 && should_move(self.slots.as_ptr().cast()) {
            let mut moved = Vec::with_capacity(self.capacity());
            moved.append(&mut self.slots);
            self.slots = moved;
        }
    }

    /// The value of the node whose [`Handle::index`](crate::Handle::index) is `index`, if there is
    /// one. A walk by index can be resumed after any change to the list.
    pub fn get_by_index_mut(&mut self, index: usize) -> Option<&mut T> {
        self.slots.get_mut(index)?.value.as_mut()
    }
}
