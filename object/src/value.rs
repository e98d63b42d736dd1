//! A value of any type, owned or borrowed.

use std::fmt;

use crate::module::{ModuleType, ModuleValue};
use crate::{Str, StrRef};

/// A type that holds elements: any type but the string. Another crate gets it for a type of its own
/// by implementing [`ValueType`](crate::module::ValueType).
pub trait Collection: Default + Into<Value> + sealed::Sealed {
    /// Which type this is.
    const KIND: Kind;

    /// The value, if it is of this type.
    fn of(value: &Value) -> Option<&Self>;

    /// The value, if it is of this type, to change.
    fn of_mut(value: &mut Value) -> Option<&mut Self>;
}

pub(crate) mod sealed {
    pub trait Sealed {}
}

/// Declares the three enums from the list of built-in collections. Each of those has `encoding`,
/// `len`, `is_empty`, `memory_usage` and `free_effort`, and is at most two words wide.
/// Only the hash has three, and leaves room in its first for the tag.
macro_rules! value_types {
    ($($(#[$doc:meta])* $type:ident = $name:literal,)*) => {
        /// The type of a value.
        #[doc(alias("REDIS_STRING", "OBJ_STRING"))]
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Kind {
            /// A string of bytes.
            String,
            $($(#[$doc])* $type,)*
            /// A [module's type](crate::module).
            Module(ModuleType),
        }

        /// An owned value.
        #[doc(alias("redisObject", "robj"))]
        #[derive(Debug, Clone, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Value {
            /// A string of bytes.
            String(Str),
            $($(#[$doc])* $type(crate::$type),)*
            /// A value of a [module's type](crate::module).
            Module(ModuleValue),
        }

        /// A borrowed value.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum ValueRef<'a> {
            /// A string of bytes.
            String(StrRef<'a>),
            $($(#[$doc])* $type(&'a crate::$type),)*
            /// A value of a [module's type](crate::module).
            Module(&'a ModuleValue),
        }

        impl Kind {
            /// Every built-in type.
            pub const ALL: &[Self] = &[Self::String, $(Self::$type,)*];

            /// The name that `TYPE` gives.
            pub fn name(self) -> &'static str {
                match self {
                    Self::String => "string",
                    $(Self::$type => $name,)*
                    Self::Module(module_type) => module_type.name(),
                }
            }
        }

        impl Value {
            /// The value, borrowed.
            #[inline]
            pub fn view(&self) -> ValueRef<'_> {
                match self {
                    Self::String(string) => ValueRef::String(string.view()),
                    $(Self::$type(value) => ValueRef::$type(value),)*
                    Self::Module(value) => ValueRef::Module(value),
                }
            }

            /// Whether this is a collection without elements. Such a value is not kept under a
            /// key, unless its type [may be empty](Kind::may_be_empty).
            #[inline]
            pub fn is_empty_collection(&self) -> bool {
                match self {
                    Self::String(_) => false,
                    $(Self::$type(value) => value.is_empty(),)*
                    Self::Module(value) => value.is_empty(),
                }
            }

            /// About how many bytes the value holds on the heap.
            pub fn memory_usage(&self) -> usize {
                match self {
                    Self::String(string) => string.memory_usage(),
                    $(Self::$type(value) => value.memory_usage(),)*
                    Self::Module(value) => value.memory_usage(),
                }
            }

            /// About how many allocations dropping the value frees.
            #[inline]
            pub fn free_effort(&self) -> usize {
                match self {
                    Self::String(_) => 1,
                    $(Self::$type(value) => value.free_effort(),)*
                    Self::Module(value) => value.free_effort(),
                }
            }
        }

        impl ValueRef<'_> {
            /// The value's type.
            #[inline]
            pub fn kind(self) -> Kind {
                match self {
                    Self::String(_) => Kind::String,
                    $(Self::$type(_) => Kind::$type,)*
                    Self::Module(value) => Kind::Module(value.module_type()),
                }
            }

            /// The number of a collection's elements, or of a string's bytes.
            pub fn element_count(self) -> usize {
                match self {
                    Self::String(string) => string.len(),
                    $(Self::$type(value) => value.len(),)*
                    Self::Module(value) => value.len(),
                }
            }

            /// The name that `OBJECT ENCODING` gives.
            pub fn encoding(self) -> &'static str {
                match self {
                    Self::String(string) => string.encoding(),
                    $(Self::$type(value) => value.encoding(),)*
                    Self::Module(value) => value.encoding(),
                }
            }
        }

        $(
            impl From<crate::$type> for Value {
                fn from(value: crate::$type) -> Self {
                    Self::$type(value)
                }
            }

            impl<'a> From<&'a crate::$type> for ValueRef<'a> {
                fn from(value: &'a crate::$type) -> Self {
                    Self::$type(value)
                }
            }

            impl sealed::Sealed for crate::$type {}

            impl Collection for crate::$type {
                const KIND: Kind = Kind::$type;

                #[inline]
                fn of(value: &Value) -> Option<&Self> {
                    if let Value::$type(value) = value { Some(value) } else { None }
                }

                #[inline]
                fn of_mut(value: &mut Value) -> Option<&mut Self> {
                    if let Value::$type(value) = value { Some(value) } else { None }
                }
            }
        )*
    };
}

value_types! {
    /// A sequence of strings.
    List = "list",
    /// A set of strings.
    Set = "set",
    /// A map from strings to strings.
    Hash = "hash",
    /// Distinct strings in the order of their scores.
    SortedSet = "zset",
    /// Entries in the order of their ids, with consumer groups.
    Stream = "stream",
}

const _: () = assert!(size_of::<Value>() <= 24, "a value lies inside its keyspace entry");
const _: () = assert!(size_of::<ValueRef>() <= 24, "a borrowed value is passed by copy");

impl From<Str> for Value {
    fn from(string: Str) -> Self {
        Self::String(string)
    }
}

impl<'a> From<StrRef<'a>> for ValueRef<'a> {
    fn from(string: StrRef<'a>) -> Self {
        Self::String(string)
    }
}

impl Kind {
    /// Whether a key stays when a write leaves its value without elements.
    #[inline]
    pub fn may_be_empty(self) -> bool {
        match self {
            Self::String | Self::Stream => true,
            Self::List | Self::Set | Self::Hash | Self::SortedSet => false,
            Self::Module(module_type) => module_type.may_be_empty(),
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

impl Value {
    /// The value's type.
    pub fn kind(&self) -> Kind {
        self.view().kind()
    }

    /// Starts to load a small collection into the cache. Returns whether the value has a table
    /// instead, for [`prefetch_member`](Self::prefetch_member).
    #[inline]
    pub fn prefetch(&self) -> bool {
        let packed = match self {
            Self::Hash(hash) => hash.packed_bytes(),
            Self::Set(set) => set.packed_bytes(),
            Self::SortedSet(set) => set.as_listpack().map(|listpack| listpack.as_bytes()),
            Self::List(list) if list.packed_bytes().is_some() => list.packed_bytes(),
            Self::String(_) | Self::List(_) | Self::Stream(_) | Self::Module(_) => return false,
        };
        // Its length is among the bytes that have yet to come.
        let Some(start) = packed.map(<[u8]>::as_ptr) else { return true };
        [0, 64, 128].into_iter().for_each(|offset| dict::prefetch(start.wrapping_add(offset)));
        false
    }

    /// Starts to load a field or member into the cache, if the value has a table. It takes one
    /// [`dict::Table::prefetch_step`], and returns whether the next is needed. `hash` is the
    /// member's hash under the seed of the [`Limits`](crate::Limits) that the value was built with.
    #[inline]
    pub fn prefetch_member(&self, step: usize, hash: u64) -> bool {
        match self {
            Self::Hash(fields) => fields.prefetch_member(step, hash),
            Self::Set(set) => set.prefetch_member(step, hash),
            Self::SortedSet(set) => set.prefetch_member(step, hash),
            Self::String(_) | Self::List(_) | Self::Stream(_) | Self::Module(_) => false,
        }
    }
}
