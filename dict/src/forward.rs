//! A macro for the iterators of the map and the set, each of which wraps another and converts its
//! items.

/// Makes a tuple struct an iterator that passes each item of its field through `$convert`.
macro_rules! forward_iterator {
    (Clone, $name:ident<$($parameter:tt),+> => $item:ty, $convert:expr) => {
        forward_iterator!($name<$($parameter),+> => $item, $convert);

        impl<$($parameter),+> Clone for $name<$($parameter),+> {
            fn clone(&self) -> Self {
                Self(self.0.clone())
            }
        }
    };
    ($name:ident<$($parameter:tt),+> => $item:ty, $convert:expr) => {
        impl<$($parameter),+> Iterator for $name<$($parameter),+> {
            type Item = $item;

            #[inline]
            fn next(&mut self) -> Option<$item> {
                self.0.next().map($convert)
            }

            fn size_hint(&self) -> (usize, Option<usize>) {
                self.0.size_hint()
            }
        }

        impl<$($parameter),+> ExactSizeIterator for $name<$($parameter),+> {}
        impl<$($parameter),+> std::iter::FusedIterator for $name<$($parameter),+> {}

        impl<$($parameter),+> std::fmt::Debug for $name<$($parameter),+> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                let mut fields = f.debug_struct(stringify!($name));
                fields.field("remaining", &self.len()).finish_non_exhaustive()
            }
        }
    };
}

pub(crate) use forward_iterator;
