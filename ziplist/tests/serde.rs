//! The `serde` feature.

mod common;

use kermes_ziplist::{Listpack, Ziplist};
use proptest::collection::vec;
use proptest::prelude::*;
use serde_json::{from_str, to_string};
use serde_test::{Configure, Token, assert_tokens};

proptest! {
    #[test]
    fn both_lists_are_their_items(texts in vec(common::text(), 0..8)) {
        let (listpack, ziplist) = (Listpack::from_iter(&texts), Ziplist::from_iter(&texts));
        let json = to_string(&listpack)?;
        prop_assert_eq!(&json, &to_string(&ziplist)?);
        prop_assert!(from_str::<Listpack>(&json)?.as_bytes() == listpack.as_bytes());
        prop_assert!(from_str::<Ziplist>(&json)?.as_bytes() == ziplist.as_bytes());
    }
}

#[test]
fn only_a_format_for_people_gets_text() {
    let list = Listpack::from_iter([&b"7"[..], b"\xFF"]);
    let tokens = |first| [Token::Seq { len: Some(2) }, first, Token::Bytes(b"\xFF"), Token::SeqEnd];
    assert_tokens(&list.clone().readable(), &tokens(Token::Str("7")));
    assert_tokens(&list.compact(), &tokens(Token::Bytes(b"7")));
}

#[test]
fn what_is_not_a_sequence_of_texts_is_refused() {
    let error = |json| from_str::<Listpack>(json).unwrap_err().to_string();
    assert!(error("\"abc\"").contains("expected a sequence"));
    assert!(error("[null]").contains("expected text or bytes"));
    assert!(error("[[256]]").contains("`256`, expected u8"));
}
