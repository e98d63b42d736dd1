//! The bytes of each kind of reply, and the buffer that they wait in against a plain `Vec`.

use std::io::Write;
use std::ops::Range;

use kermes_resp::{Bytes, Protocol, Reply};
use proptest::collection::vec;
use proptest::prelude::*;

const KB: usize = 1024;

/// `;` stands for a line's end.
fn check(write: impl Fn(&mut Reply), resp2: &str, resp3: &str) {
    for (protocol, expected) in [(Protocol::Resp2, resp2), (Protocol::Resp3, resp3)] {
        let mut switched = Reply::new();
        switched.set_protocol(protocol);
        for mut reply in [Reply::with_protocol(protocol), switched] {
            assert_eq!(
                (reply.protocol(), reply.is_resp3()),
                (protocol, protocol == Protocol::Resp3)
            );
            write(&mut reply);
            assert_eq!(str::from_utf8(reply.contiguous()), Ok(&*expected.replace(';', "\r\n")));
        }
    }
}

#[test]
fn each_reply_has_its_bytes_in_both_protocols() {
    check(Reply::ok, "+OK;", "+OK;");
    check(|it| it.simple("a\r\nb"), "+a  b;", "+a  b;");
    check(|it| it.error("ERR a\nb"), "-ERR a b;", "-ERR a b;");
    check(|it| it.bulks(["a", ""]), "*2;$1;a;$0;;", "*2;$1;a;$0;;");
    check(|it| it.bulk_shared(&Bytes::from("ab")), "$2;ab;", "$2;ab;");
    check(|it| it.bulk_integer(-12), "$3;-12;", "$3;-12;");
    check(Reply::null, "$-1;", "_;");
    check(Reply::null_array, "*-1;", "_;");
    check(|it| [true, false].into_iter().for_each(|value| it.boolean(value)), ":1;:0;", "#t;#f;");
    check(|it| it.double_text(b"1.5"), "$3;1.5;", ",1.5;");
    check(|it| it.big_number(b"12"), "$2;12;", "(12;");
    check(|it| it.verbatim(*b"txt", "hello"), "$5;hello;", "=9;txt:hello;");
    check(|it| it.map(3), "*6;", "%3;");
    check(|it| it.set(3), "*3;", "~3;");
    check(|it| it.push(3), "*3;", ">3;");
    check(|it| it.attributes(3), "|3;", "|3;");
    for number in (-2..120).chain([1000, i64::MIN, i64::MAX]) {
        let expected = format!(":{number};");
        check(|it| it.integer(number), &expected, &expected);
        if let Ok(count) = usize::try_from(number) {
            check(|it| it.count(count), &expected, &expected);
        }
    }
}

/// A reply, with the bytes that must be waiting in it and the strings that it must share.
#[derive(Default)]
struct Checked {
    reply: Reply,
    waiting: Vec<u8>,
    shared: Vec<Shared>,
}

struct Shared {
    /// Where it ends in `waiting`.
    end: usize,
    addresses: Range<usize>,
}

impl Checked {
    /// Writes a string that is short, or about long enough to be shared, or long enough to split.
    fn write(&mut self, number: usize) {
        let len = [0, 3, 10, 100, 4 * KB - 1, 4 * KB, 5000, 130 * KB][number % 8];
        let bytes = Bytes::from(format!("{number:07}").repeat(len / 7 + 1)).slice(..len);
        self.waiting.extend_from_slice(&bytes);
        if number.is_multiple_of(3) {
            return self.reply.raw(&bytes);
        }
        self.reply.raw_shared(&bytes);
        if len >= 4 * KB {
            let start = bytes.as_ptr().addr();
            self.shared.push(Shared { end: self.waiting.len(), addresses: start..start + len });
        }
    }

    fn sent(&mut self, count: usize) {
        self.waiting.drain(..count);
        self.shared.retain(|shared| shared.end > count);
        self.shared.iter_mut().for_each(|shared| shared.end -= count);
    }

    fn edit(&mut self, kind: u8, [first, second, third]: [usize; 3]) {
        let (mark, len, shared) = (self.reply.mark(), self.waiting.len(), self.shared.len());
        // Some bytes, or as many as end near a shared string's end.
        let edge = self.shared.first().map_or(len, |shared| shared.end);
        let count =
            [second % 200, second % (len + 1), (edge + second % 3).saturating_sub(1)][first % 3];
        match kind {
            0..4 => {
                self.write(first);
                self.write(second);
                assert_eq!(self.reply.len_since(mark), self.waiting.len() - len);
                if kind == 0 {
                    self.reply.truncate(mark);
                    self.waiting.truncate(len);
                    self.shared.truncate(shared);
                } else if kind == 1 {
                    self.reply.insert_at(mark, |reply| reply.array(2));
                    self.waiting.splice(len..len, *b"*2\r\n");
                    self.shared[shared..].iter_mut().for_each(|shared| shared.end += 4);
                }
            }
            4 => {
                let mut other = Self::default();
                other.edit(2, [first * 8 + 3, second, 0]);
                other.edit(8, [third, third, first]);
                other.edit(7, [third, first, 0]);
                self.reply.append(&mut other.reply);
                self.waiting.append(&mut other.waiting);
                self.shared
                    .extend(other.shared.drain(..).map(|it| Shared { end: len + it.end, ..it }));
                other.check();
            }
            5 => {
                let (mut room, offered) =
                    (vec![0; count], self.reply.parts().take(64).map(<[u8]>::len).sum());
                let written = self.reply.write_to(&mut &mut room[..]).unwrap();
                assert_eq!((written.len, written.is_full), (count.min(offered), count >= offered));
                assert!(room[..written.len] == self.waiting[..written.len]);
                self.sent(written.len);
            }
            6 if first % 4 == 0 => {
                assert!(self.reply.contiguous() == self.waiting);
                self.shared.clear();
            }
            6 | 7 => {
                self.reply.consume(count);
                self.sent(count.min(len));
                if third % 2 == 0 {
                    self.reply.compact();
                }
                // Only a shared string can take a copy past the length that was asked for.
                let (mut copy, len_max) = (Reply::new(), third % (len + 1));
                copy.copy_start_of(&self.reply, len_max);
                assert!(copy.len() >= len_max.min(self.waiting.len()));
                assert!(copy.len() - copy.shared_bytes() < len_max + 4 * KB);
                assert!(self.waiting.starts_with(copy.contiguous()));
            }
            _ => {
                if first % 2 == 0 {
                    self.reply.raw(&vec![b'x'; 256 * KB]);
                    self.waiting.append(&mut vec![b'x'; 256 * KB]);
                }
                if third % 2 == 0 {
                    self.write(second);
                }
                self.reply.split_if_big();
            }
        }
    }

    fn check(&self) {
        let Self { reply, waiting, shared } = self;
        assert_eq!((reply.len(), reply.is_empty()), (waiting.len(), waiting.is_empty()));
        let mut rest = &waiting[..];
        for part in reply.parts() {
            assert!(!part.is_empty() && rest.split_off(..part.len()) == Some(part));
        }
        assert!(rest.is_empty() && reply.memory_usage() >= waiting.len());
        let addresses = || shared.iter().map(|shared| shared.addresses.clone());
        assert!(reply.shared_ranges().eq(addresses()));
        let bytes = addresses().map(|range| range.len()).sum();
        assert_eq!((reply.shared_count(), reply.shared_bytes()), (shared.len(), bytes));
    }
}

proptest! {
    #[test]
    fn a_reply_agrees_with_a_vec(edits in vec((0..9u8, [0..1_000_000usize, 0..1_000_000, 0..1_000_000]), 0..24)) {
        let mut checked = Checked::default();
        for (kind, numbers) in edits {
            checked.edit(kind, numbers);
            checked.check();
        }
        // Once all else has been sent, no memory is counted but the buffer's.
        let Checked { mut reply, waiting, .. } = checked;
        reply.ok();
        reply.consume(waiting.len());
        reply.shrink_to(0);
        assert_eq!((reply.len(), reply.memory_usage()), (5, reply.capacity()));
    }
}

#[test]
fn a_big_buffer_is_split_off_and_counted_until_its_last_byte_is_sent() {
    let mut reply = Reply::new();
    for round in 1..4 {
        reply.raw(&vec![0; 256 * KB - 1]);
        reply.split_if_big();
        assert!(reply.capacity() > 0);
        reply.raw_shared(&Bytes::from(vec![0; 4 * KB]));
        reply.raw(b"x");
        reply.split_if_big();
        assert_eq!((reply.capacity(), reply.memory_usage() / (4 * KB)), (0, round * 65));
    }
    let mut moved = Reply::new();
    moved.append(&mut reply);
    for (count, pages) in [(260 * KB - 1, 3 * 65 - 1), (1, 2 * 65), (260 * KB, 65)] {
        moved.consume(count);
        assert_eq!(moved.memory_usage() / (4 * KB), pages);
    }
    // A shared string at its end does not keep it alive.
    reply.raw(&vec![0; 256 * KB]);
    reply.raw_shared(&Bytes::from(vec![0; 4 * KB]));
    reply.split_if_big();
    reply.consume(256 * KB);
    assert_eq!(reply.memory_usage() / (4 * KB), 1);
}

#[test]
fn a_buffer_that_is_never_empty_stays_small_if_it_is_compacted() {
    let mut reply = Reply::new();
    reply.ok();
    for _ in 0..1000 {
        reply.ok();
        reply.consume(5);
        reply.compact();
    }
    assert!(reply.contiguous() == b"+OK\r\n" && reply.capacity() < 100);
}

#[test]
fn a_string_has_room_made_for_it_once_and_a_text_a_little_more() {
    for len in [1000, 10_000, 100_000] {
        let (mut string, mut text) = (Reply::new(), Reply::new());
        string.bulk(vec![0; len]);
        assert!((string.len()..len + 100).contains(&string.capacity()));
        for _ in 0..2 {
            text.clear();
            text.verbatim(*b"txt", vec![0; len]);
            assert_eq!(text.capacity(), len + (len / 4).min(4 * KB));
        }
        // One that grows a little still fits, and one that does not fit gets its own slack.
        text.clear();
        text.verbatim(*b"txt", vec![0; len + 200]);
        assert_eq!(text.capacity(), len + (len / 4).min(4 * KB));
        text.shrink_to(0);
        text.verbatim(*b"txt", vec![0; len + 200]);
        assert!(text.capacity() > text.len() + 200);
    }
}

#[test]
fn a_sink_that_fails_takes_nothing() {
    struct Broken;
    impl Write for Broken {
        fn write(&mut self, _: &[u8]) -> std::io::Result<usize> {
            Err(std::io::ErrorKind::BrokenPipe.into())
        }
        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }
    let mut checked = Checked::default();
    for number in [2, 5] {
        checked.write(number);
        assert!(checked.reply.write_to(&mut Broken).is_err());
        checked.check();
    }
}
