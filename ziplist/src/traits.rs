//! The standard traits that both packed lists have alike.

use std::fmt;
use std::hash::{Hash, Hasher};

use crate::{Item, Listpack, ListpackView, Ziplist};

macro_rules! read_as_items {
    ($($list:ty),+) => {$(
        /// Lists are equal if their items are, however those are encoded.
        impl PartialEq for $list {
            fn eq(&self, other: &Self) -> bool {
                self.as_bytes() == other.as_bytes() || self.iter().eq(other)
            }
        }

        impl Eq for $list {}

        impl Hash for $list {
            fn hash<H: Hasher>(&self, state: &mut H) {
                self.len().hash(state);
                self.iter().for_each(|item| item.hash(state));
            }
        }

        impl fmt::Debug for $list {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.debug_list().entries(self).finish()
            }
        }
    )+};
}

read_as_items!(Listpack, ListpackView, Ziplist);

macro_rules! build_from_items {
    ($($list:ty),+) => {$(
        impl Default for $list {
            fn default() -> Self {
                Self::new()
            }
        }

        impl<'a, T: Into<Item<'a>>> FromIterator<T> for $list {
            fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
                let mut list = Self::new();
                list.extend(items);
                list
            }
        }

        impl Extend<Vec<u8>> for $list {
            fn extend<I: IntoIterator<Item = Vec<u8>>>(&mut self, texts: I) {
                texts.into_iter().for_each(|text| self.push_back(&text));
            }
        }

        impl FromIterator<Vec<u8>> for $list {
            fn from_iter<I: IntoIterator<Item = Vec<u8>>>(texts: I) -> Self {
                let mut list = Self::new();
                list.extend(texts);
                list
            }
        }
    )+};
}

build_from_items!(Listpack, Ziplist);
