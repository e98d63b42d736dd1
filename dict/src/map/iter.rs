//! The map's iterators.

use super::{Dict, Pair};
use crate::forward::forward_iterator;
use crate::table;

/// The pairs of a [`Dict`].
pub struct Iter<'a, K, V>(pub(super) table::PlainIter<'a, Pair<K, V>>);
forward_iterator!(Clone, Iter<'a, K, V> => (&'a K, &'a V), |pair| (&pair.0, &pair.1));

/// The pairs of a [`Dict`], with values to change.
pub struct IterMut<'a, K, V>(pub(super) table::IterMut<'a, Pair<K, V>>);
forward_iterator!(IterMut<'a, K, V> => (&'a K, &'a mut V), |pair| (&pair.0, &mut pair.1));

/// The pairs of a [`Dict`], moved out.
pub struct IntoIter<K, V>(pub(super) table::IntoIter<Pair<K, V>>);
forward_iterator!(IntoIter<K, V> => (K, V), |pair| (pair.0, pair.1));

/// The keys of a [`Dict`].
pub struct Keys<'a, K, V>(pub(super) Iter<'a, K, V>);
forward_iterator!(Clone, Keys<'a, K, V> => &'a K, |(key, _)| key);

/// The keys of a [`Dict`], moved out.
pub struct IntoKeys<K, V>(pub(super) IntoIter<K, V>);
forward_iterator!(IntoKeys<K, V> => K, |(key, _)| key);

/// The values of a [`Dict`].
pub struct Values<'a, K, V>(pub(super) Iter<'a, K, V>);
forward_iterator!(Clone, Values<'a, K, V> => &'a V, |(_, value)| value);

/// The values of a [`Dict`], to change.
pub struct ValuesMut<'a, K, V>(pub(super) IterMut<'a, K, V>);
forward_iterator!(ValuesMut<'a, K, V> => &'a mut V, |(_, value)| value);

/// The values of a [`Dict`], moved out.
pub struct IntoValues<K, V>(pub(super) IntoIter<K, V>);
forward_iterator!(IntoValues<K, V> => V, |(_, value)| value);

impl<K, V> IntoIterator for Dict<K, V> {
    type Item = (K, V);
    type IntoIter = IntoIter<K, V>;

    fn into_iter(self) -> Self::IntoIter {
        IntoIter(self.0.into_iter())
    }
}

impl<'a, K, V> IntoIterator for &'a Dict<K, V> {
    type Item = (&'a K, &'a V);
    type IntoIter = Iter<'a, K, V>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<'a, K, V> IntoIterator for &'a mut Dict<K, V> {
    type Item = (&'a K, &'a mut V);
    type IntoIter = IterMut<'a, K, V>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter_mut()
    }
}
