//! The `serde` feature.

use kermes_sds::Sds;
use proptest::prelude::*;
use serde_test::{Configure, Token, assert_tokens};

proptest! {
    #[test]
    fn any_bytes_come_back_with_no_spare_room(bytes: Vec<u8>, text: String) {
        for string in [Sds::from(bytes), Sds::from(&*text)] {
            let copy: Sds = serde_json::from_str(&serde_json::to_string(&string)?)?;
            prop_assert_eq!((&copy, copy.capacity()), (&string, string.len()));
        }
    }
}

#[test]
fn only_a_format_for_people_gets_text() {
    assert_tokens(&Sds::from("hi").readable(), &[Token::Str("hi")]);
    assert_tokens(&Sds::from(b"\xFF").readable(), &[Token::Bytes(b"\xFF")]);
    assert_tokens(&Sds::from("hi").compact(), &[Token::Bytes(b"hi")]);
}

#[test]
fn what_is_not_bytes_is_refused() {
    let error = |json| serde_json::from_str::<Sds>(json).unwrap_err().to_string();
    assert!(error("7").contains("expected text or bytes"));
    assert!(error("[1, 256]").contains("`256`, expected u8"));
}
