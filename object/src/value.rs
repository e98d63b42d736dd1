//! A value of any type, owned or borrowed.

use std::fmt;

use crate::{Str, StrRef};

/// A type that holds elements: any type but the string. No other crate can implement it.
pub trait Collection: Default + Into<Value> + sealed::Sealed {
    /// Which type this is.
    const KIND: Kind;

    /// The value, if it is of this type.
    fn of(value: &Value) -> Option<&Self>;

    /// The value, if it is of this type, to change.
    fn of_mut(value: &mut Value) -> Option<&mut Self>;
}

mod sealed {
    pub trait Sealed {}
}

/// Declares the three enums from one list. Each collection has `encoding`, `is_empty`,
/// `memory_usage` and `free_effort`, and is at most two words wide.
macro_rules! value_types {
    ($($(#[$doc:meta])* $type:ident = $name:literal,)*) => {
        /// The type of a value.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Kind {
            /// A string of bytes.
            String,
            $($(#[$doc])* $type,)*
        }

        /// An owned value.
        #[derive(Debug, Clone, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Value {
            /// A string of bytes.
            String(Str),
            $($(#[$doc])* $type(crate::$type),)*
        }

        /// A borrowed value.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum ValueRef<'a> {
            /// A string of bytes.
            String(StrRef<'a>),
            $($(#[$doc])* $type(&'a crate::$type),)*
        }

        impl Kind {
            /// Every type.
            pub const ALL: &[Self] = &[Self::String, $(Self::$type,)*];

            /// The name that `TYPE` gives.
            pub fn name(self) -> &'static str {
                match self {
                    Self::String => "string",
                    $(Self::$type => $name,)*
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
                }
            }

            /// Whether this is a collection without elements. Such a value is not kept under a
            /// key, unless it is a stream.
            #[doc(hidden)] // No part of the API: for the keyspace.
            #[inline]
            pub fn is_empty_collection(&self) -> bool {
                match self {
                    Self::String(_) => false,
                    $(Self::$type(value) => value.is_empty(),)*
                }
            }

            /// About how many bytes the value holds on the heap.
            pub fn memory_usage(&self) -> usize {
                match self {
                    Self::String(string) => string.memory_usage(),
                    $(Self::$type(value) => value.memory_usage(),)*
                }
            }

            /// About how many allocations dropping the value frees.
            #[doc(hidden)] // No part of the API: for the keyspace.
            #[inline]
            pub fn free_effort(&self) -> usize {
                match self {
                    Self::String(_) => 1,
                    $(Self::$type(value) => value.free_effort(),)*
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
                }
            }

            /// The name that `OBJECT ENCODING` gives.
            pub fn encoding(self) -> &'static str {
                match self {
                    Self::String(string) => string.encoding(),
                    $(Self::$type(value) => value.encoding(),)*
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
    /// A log of entries, with consumer groups.
    Stream = "stream",
}

const _: () = assert!(size_of::<Value>() <= 24, "a value lies inside its keyspace entry");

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

    /// One step of [`dict::Table::prefetch_step`] for a field or member, if the value has a table.
    /// `hash` is by the seed of the [`Limits`](crate::Limits) that the value was built with.
    #[doc(hidden)] // No part of the API: the server tunes itself by it.
    #[inline]
    pub fn prefetch_member(&self, step: usize, hash: u64) -> bool {
        match self {
            Self::Hash(fields) => fields.prefetch_member(step, hash),
            Self::Set(set) => set.prefetch_member(step, hash),
            Self::SortedSet(set) => set.prefetch_member(step, hash),
            _ => false,
        }
    }
}
