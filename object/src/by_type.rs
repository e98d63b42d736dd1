//! Matches that must name every type, and that fail to compile when one is added.

use crate::frozen::{
    Frozen, FrozenHash, FrozenList, FrozenSet, FrozenSortedSet, FrozenStr, FrozenStream,
};
use crate::module::{FrozenModuleValue, ModuleType, ModuleValue};
use crate::{Hash, Kind, List, Set, SortedSet, StrRef, Stream, ValueRef};

/// A [`Kind`], a [`ValueRef`] or a [`Frozen`], in an enum that a `match` can cover without `_`.
///
/// Those three are `#[non_exhaustive]`, so that a new built-in type breaks no program. But the code
/// that saves or rewrites values *should* break until it handles the new type. Such code matches on
/// this enum, which gains a variant whenever they do. Use it only if you want that compile error.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ByType<String, List, Set, Hash, SortedSet, Stream, Module> {
    /// A string.
    String(String),
    /// A list.
    List(List),
    /// A set.
    Set(Set),
    /// A hash.
    Hash(Hash),
    /// A sorted set.
    SortedSet(SortedSet),
    /// A stream.
    Stream(Stream),
    /// A [module's type](crate::module).
    Module(Module),
}

impl Kind {
    /// The same, for a match without `_`.
    #[inline]
    pub fn by_type(self) -> ByType<(), (), (), (), (), (), ModuleType> {
        match self {
            Self::String => ByType::String(()),
            Self::List => ByType::List(()),
            Self::Set => ByType::Set(()),
            Self::Hash => ByType::Hash(()),
            Self::SortedSet => ByType::SortedSet(()),
            Self::Stream => ByType::Stream(()),
            Self::Module(module_type) => ByType::Module(module_type),
        }
    }
}

type Borrowed<'a> =
    ByType<StrRef<'a>, &'a List, &'a Set, &'a Hash, &'a SortedSet, &'a Stream, &'a ModuleValue>;

impl<'a> ValueRef<'a> {
    /// The same, for a match without `_`.
    #[inline]
    pub fn by_type(self) -> Borrowed<'a> {
        match self {
            Self::String(string) => ByType::String(string),
            Self::List(list) => ByType::List(list),
            Self::Set(set) => ByType::Set(set),
            Self::Hash(hash) => ByType::Hash(hash),
            Self::SortedSet(set) => ByType::SortedSet(set),
            Self::Stream(stream) => ByType::Stream(stream),
            Self::Module(value) => ByType::Module(value),
        }
    }
}

type FrozenByType = ByType<
    FrozenStr,
    FrozenList,
    FrozenSet,
    FrozenHash,
    FrozenSortedSet,
    FrozenStream,
    FrozenModuleValue,
>;

impl Frozen {
    /// The same, for a match without `_`.
    pub fn by_type(self) -> FrozenByType {
        match self {
            Self::String(string) => ByType::String(string),
            Self::List(list) => ByType::List(list),
            Self::Set(set) => ByType::Set(set),
            Self::Hash(hash) => ByType::Hash(hash),
            Self::SortedSet(set) => ByType::SortedSet(set),
            Self::Stream(stream) => ByType::Stream(stream),
            Self::Module(value) => ByType::Module(value),
        }
    }

    /// The value's type.
    pub fn kind(&self) -> Kind {
        match self {
            Self::String(_) => Kind::String,
            Self::List(_) => Kind::List,
            Self::Set(_) => Kind::Set,
            Self::Hash(_) => Kind::Hash,
            Self::SortedSet(_) => Kind::SortedSet,
            Self::Stream(_) => Kind::Stream,
            Self::Module(value) => Kind::Module(value.module_type()),
        }
    }
}
