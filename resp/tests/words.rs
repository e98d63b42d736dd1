//! Splitting a typed line into words, and quoting words so that they come back.

use kermes_resp::{push_quoted, push_word, split_line};
use proptest::collection::vec;
use proptest::prelude::*;

#[test]
fn splits_as_redis_does() {
    let check = |line: &str, words: &[&str]| {
        let words: Vec<_> = words.iter().map(|word| word.as_bytes().to_vec()).collect();
        assert_eq!(split_line(line.as_bytes()), Ok(words), "{line}");
    };
    check(" \t\r\n", &[]);
    check("a\tb  c\r\n", &["a", "b", "c"]);
    check(r#"a"b c" '' "\xzz\q""#, &["ab c", "", "xzzq"]);
    check(r"'it\'s \n'", &[r"it's \n"]);
    check("a\0 b", &["a"]);
}

#[test]
fn refuses_open_and_glued_quotes() {
    for line in ["\"a", "'a", "\"a\"b", "'a'b", "\"a\\\"", "\"a\\"] {
        assert!(split_line(line.as_bytes()).is_err(), "{line}");
    }
}

proptest! {
    #[test]
    fn written_words_are_read_back(words in vec(vec(any::<u8>(), 0..6), 0..6)) {
        let mut line = Vec::new();
        for word in &words {
            push_word(&mut line, word);
            line.push(b' ');
        }
        prop_assert!(line.iter().all(|byte| (b' '..=b'~').contains(byte)));
        prop_assert_eq!(split_line(&line), Ok(words));
    }
}

#[test]
fn each_byte_is_written_in_its_plainest_form_and_read_in_any() {
    for byte in 0..=255u8 {
        let escape = b"\n\r\t\x07\x08\"\\".iter().zip("nrtab\"\\".chars()).find(|it| *it.0 == byte);
        let quoted = match (escape, byte) {
            (Some((_, letter)), _) => format!("\"\\{letter}\""),
            (None, b' '..=b'~') => format!("\"{}\"", char::from(byte)),
            (None, _) => format!("\"\\x{byte:02x}\""),
        };
        let (mut always, mut if_needed) = (Vec::new(), Vec::new());
        push_quoted(&mut always, &[byte]);
        push_word(&mut if_needed, &[byte]);
        assert_eq!(always, quoted.as_bytes());
        let is_plain = quoted.len() == 3 && byte != b' ' && byte != b'\'';
        assert_eq!(if_needed, if is_plain { vec![byte] } else { always });
        for line in [quoted, format!("\x0b\"\\x{byte:02X}\"\x0b")] {
            assert_eq!(split_line(line.as_bytes()), Ok(vec![vec![byte]]), "{line}");
        }
    }
}
