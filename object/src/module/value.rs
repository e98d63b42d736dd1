//! A value of any module's type, behind a pointer to its methods.

use std::any::Any;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::{fmt, io, mem, ptr};

use super::{FrozenValue, ModuleType, Origin, Saver, ValueType, WriteCommand};
use crate::Digest;
use crate::frozen::Meter;

/// [`ValueType`] in a form that can be called without knowing the type.
trait AnyValue: Any + fmt::Debug + Send + Sync {
    fn module_type(&self) -> ModuleType;
    fn copy(&self) -> Box<dyn AnyValue>;
    fn move_to_new_box(&mut self) -> Box<dyn AnyValue>;
    fn equals(&self, other: &ModuleValue) -> bool;
    fn element_count(&self) -> usize;
    fn memory_usage(&self) -> usize;
    fn free_effort(&self) -> usize;
    fn save(&self, saver: &mut dyn Saver) -> io::Result<()>;
    fn rewrite(&self, key: &[u8], write: &mut WriteCommand<'_>) -> io::Result<()>;
    fn digest(&self, digest: &mut Digest);
    fn outline(&self) -> String;
    fn draw(&self, items_max: usize) -> String;
    fn relocate(&mut self, cursor: u64, should_move: &mut dyn FnMut(*const u8) -> bool) -> u64;
    fn freeze(&mut self, meter: &Meter) -> Option<Box<dyn FrozenValue>>;
}

impl<T: ValueType> AnyValue for T {
    fn module_type(&self) -> ModuleType {
        ModuleType::of::<T>()
    }

    fn copy(&self) -> Box<dyn AnyValue> {
        Box::new(self.clone())
    }

    fn move_to_new_box(&mut self) -> Box<dyn AnyValue> {
        Box::new(mem::take(self))
    }

    fn equals(&self, other: &ModuleValue) -> bool {
        other.downcast_ref() == Some(self)
    }

    fn element_count(&self) -> usize {
        ValueType::element_count(self)
    }

    fn memory_usage(&self) -> usize {
        size_of::<T>() + ValueType::memory_usage(self)
    }

    fn free_effort(&self) -> usize {
        ValueType::free_effort(self)
    }

    fn save(&self, saver: &mut dyn Saver) -> io::Result<()> {
        ValueType::save(self, saver)
    }

    fn rewrite(&self, key: &[u8], write: &mut WriteCommand<'_>) -> io::Result<()> {
        ValueType::rewrite(self, key, write)
    }

    fn digest(&self, digest: &mut Digest) {
        ValueType::digest(self, digest);
    }

    fn outline(&self) -> String {
        ValueType::outline(self)
    }

    fn draw(&self, items_max: usize) -> String {
        ValueType::draw(self, items_max)
    }

    fn relocate(&mut self, cursor: u64, should_move: &mut dyn FnMut(*const u8) -> bool) -> u64 {
        ValueType::relocate(self, cursor, should_move)
    }

    fn freeze(&mut self, meter: &Meter) -> Option<Box<dyn FrozenValue>> {
        ValueType::freeze(self, meter)
    }
}

/// A value of some [`ValueType`]. Its methods are that type's own.
pub struct ModuleValue(Box<dyn AnyValue>);

impl ModuleValue {
    pub(super) fn new(value: impl ValueType) -> Self {
        Self(Box::new(value))
    }

    /// The value's type.
    pub fn module_type(&self) -> ModuleType {
        self.0.module_type()
    }

    /// The value, if it is a `T`.
    pub fn downcast_ref<T: ValueType>(&self) -> Option<&T> {
        (&*self.0 as &dyn Any).downcast_ref()
    }

    /// The value, if it is a `T`, to change.
    pub fn downcast_mut<T: ValueType>(&mut self) -> Option<&mut T> {
        (&mut *self.0 as &mut dyn Any).downcast_mut()
    }

    /// The number of elements.
    pub fn len(&self) -> usize {
        self.0.element_count()
    }

    /// Whether there are no elements.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The name that `OBJECT ENCODING` gives, which in Redis is the same for all modules.
    pub fn encoding(&self) -> &'static str {
        match self.module_type().origin() {
            Origin::Module { .. } => "raw",
            Origin::Core { encoding, .. } => encoding,
        }
    }

    /// About how many bytes the value holds on the heap.
    pub fn memory_usage(&self) -> usize {
        self.0.memory_usage()
    }

    /// About how many allocations dropping the value frees.
    pub fn free_effort(&self) -> usize {
        self.0.free_effort()
    }

    /// See [`ValueType::save`].
    ///
    /// # Errors
    /// Those of `saver`.
    pub fn save(&self, saver: &mut dyn Saver) -> io::Result<()> {
        self.0.save(saver)
    }

    /// See [`ValueType::rewrite`].
    ///
    /// # Errors
    /// Those of `write`.
    pub fn rewrite(&self, key: &[u8], write: &mut WriteCommand<'_>) -> io::Result<()> {
        self.0.rewrite(key, write)
    }

    pub(crate) fn digest(&self, digest: &mut Digest) {
        self.0.digest(digest);
    }

    pub(crate) fn outline(&self) -> String {
        self.0.outline()
    }

    pub(crate) fn draw(&self, items_max: usize) -> String {
        self.0.draw(items_max)
    }

    /// Like [`ValueType::relocate`]. The first step also offers the box that holds the value.
    pub(crate) fn relocate(
        &mut self,
        cursor: u64,
        should_move: &mut dyn FnMut(*const u8) -> bool,
    ) -> u64 {
        let is_allocated = size_of_val(&*self.0) > 0;
        if cursor == 0 && is_allocated && should_move(ptr::from_ref(&*self.0).cast()) {
            self.0 = self.0.move_to_new_box();
        }
        self.0.relocate(cursor, should_move)
    }

    pub(crate) fn freeze(&mut self, meter: &Meter) -> Option<FrozenModuleValue> {
        Some(FrozenModuleValue { module_type: self.module_type(), value: self.0.freeze(meter)? })
    }
}

impl Clone for ModuleValue {
    fn clone(&self) -> Self {
        Self(self.0.copy())
    }
}

impl PartialEq for ModuleValue {
    fn eq(&self, other: &Self) -> bool {
        self.0.equals(other)
    }
}

impl Eq for ModuleValue {}

impl fmt::Debug for ModuleValue {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// A [frozen](crate::frozen) value of some [`ValueType`].
pub struct FrozenModuleValue {
    module_type: ModuleType,
    value: Box<dyn FrozenValue>,
}

impl FrozenModuleValue {
    /// The value's type.
    pub fn module_type(&self) -> ModuleType {
        self.module_type
    }

    /// See [`FrozenValue::save`].
    ///
    /// # Errors
    /// Those of `saver`, or if the value has been frozen again.
    pub fn save(self, saver: &mut dyn Saver) -> io::Result<()> {
        self.value.save(saver)
    }

    /// See [`FrozenValue::rewrite`].
    ///
    /// # Errors
    /// Those of `write`, or if the value has been frozen again.
    pub fn rewrite(self, key: &[u8], write: &mut WriteCommand<'_>) -> io::Result<()> {
        self.value.rewrite(key, write)
    }
}

// A trait object hides these traits, which `Value` and `Frozen` have for every built-in type.
impl UnwindSafe for ModuleValue {}
impl RefUnwindSafe for ModuleValue {}
impl UnwindSafe for FrozenModuleValue {}
impl RefUnwindSafe for FrozenModuleValue {}
