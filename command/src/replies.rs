//! Replies made of `object`'s values, which `resp` does not know.

use object::number::format_double;
use object::{Item, StrRef};
use resp::{Frame, Reply};

/// More ways to write to a [`Reply`].
pub trait Replies {
    /// An element of a collection, as a string.
    fn item(&mut self, item: Item<'_>);

    /// An element, or a null.
    fn optional_item(&mut self, item: Option<Item<'_>>);

    /// A string value, or a null.
    fn string(&mut self, string: Option<StrRef<'_>>);

    /// A number, printed as Redis prints it.
    fn double(&mut self, number: f64);

    /// The first error in the one reply that has been written, which may be `EXEC`'s array.
    fn first_error(&mut self) -> Option<String>;

    /// A name and its value, as in a map.
    fn text_field(&mut self, name: &str, text: impl AsRef<[u8]>);

    /// The same with an integer for the value.
    fn integer_field(&mut self, name: &str, number: i64);
}

impl Replies for Reply {
    fn first_error(&mut self) -> Option<String> {
        let (frame, _) = Frame::parse(self.contiguous()).ok()??;
        let frames = frame.as_slice().unwrap_or(std::slice::from_ref(&frame));
        frames.iter().find_map(|frame| match frame {
            Frame::Error(text) => Some(String::from_utf8_lossy(text).into_owned()),
            _ => None,
        })
    }

    #[inline]
    fn item(&mut self, item: Item<'_>) {
        match item {
            Item::Int(number) => self.bulk_integer(number),
            Item::Bytes(bytes) => self.bulk(bytes),
        }
    }

    #[inline]
    fn optional_item(&mut self, item: Option<Item<'_>>) {
        match item {
            Some(item) => self.item(item),
            None => self.null(),
        }
    }

    #[inline]
    fn string(&mut self, string: Option<StrRef<'_>>) {
        match string {
            Some(StrRef::Shared(bytes)) => self.bulk_shared(bytes),
            _ => self.optional_item(string.map(StrRef::item)),
        }
    }

    #[inline]
    fn double(&mut self, number: f64) {
        self.double_text(&format_double(number));
    }

    fn text_field(&mut self, name: &str, text: impl AsRef<[u8]>) {
        self.bulk(name);
        self.bulk(text);
    }

    fn integer_field(&mut self, name: &str, number: i64) {
        self.bulk(name);
        self.integer(number);
    }
}
