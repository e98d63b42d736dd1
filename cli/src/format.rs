//! A reply as text, in the four ways that `redis-cli` has.

use resp::Frame;

/// A way to print replies.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// For people: types, quotes and numbered elements.
    Typed,
    /// For scripts: the values alone.
    Raw {
        /// What stands between two values.
        between: Vec<u8>,
        /// What follows the reply.
        after: Vec<u8>,
    },
    /// One line of values with commas between them, however they were nested.
    Csv,
    /// One line of JSON. An error is printed as `error:` and a string, which no parser takes.
    Json,
}

impl Format {
    /// The text of `reply`, with its line ending.
    pub fn render(&self, reply: &Frame) -> Vec<u8> {
        let mut out = Vec::new();
        match self {
            Self::Typed => typed(&mut out, reply, 0),
            Self::Raw { between, .. } => raw(&mut out, reply, between),
            Self::Csv => csv(&mut out, reply),
            Self::Json => json(&mut out, reply),
        }
        out.extend(if let Self::Raw { after, .. } = self { &after[..] } else { b"\n" });
        out
    }
}

/// A reply that is a page of text, such as that of `INFO`, in any format.
pub(crate) fn page(reply: &Frame) -> Vec<u8> {
    let mut out = Vec::new();
    raw(&mut out, reply, b"\n");
    out
}

fn join<T>(
    out: &mut Vec<u8>,
    items: impl IntoIterator<Item = T>,
    between: &[u8],
    mut push: impl FnMut(&mut Vec<u8>, T),
) {
    for (index, item) in items.into_iter().enumerate() {
        if index > 0 {
            out.extend(between);
        }
        push(out, item);
    }
}

fn raw(out: &mut Vec<u8>, frame: &Frame, between: &[u8]) {
    match frame {
        Frame::Error(text) => out.extend(text.iter().chain(b"\n")),
        Frame::Integer(number) => out.extend(number.to_string().bytes()),
        Frame::Boolean(value) => out.extend(format!("({value})").bytes()),
        Frame::Double(number) => out.extend(number.bytes()),
        Frame::BigNumber(digits) => out.extend(digits),
        Frame::Array(items) | Frame::Set(items) | Frame::Push(items) => {
            join(out, items, between, |out, item| raw(out, item, between));
        }
        Frame::Map(pairs) => join(out, pairs, between, |out, (key, value)| {
            join(out, [key, value], b" ", |out, part| raw(out, part, between));
        }),
        Frame::Attributed(_, value) => raw(out, value, between),
        _ => out.extend(frame.as_bytes().unwrap_or_default()),
    }
}

fn takes_several_lines(frame: &Frame) -> bool {
    match (frame, frame.as_slice()) {
        (Frame::Map(pairs), _) => {
            pairs.len() > 1 || pairs.iter().any(|(_, value)| takes_several_lines(value))
        }
        (_, Some(items)) => items.len() > 1 || items.iter().any(takes_several_lines),
        _ => false,
    }
}

/// Lines after the first start at the column `indent`.
fn typed(out: &mut Vec<u8>, frame: &Frame, indent: usize) {
    let new_line = |indent| format!("\n{:indent$}", "").into_bytes();
    let numbered =
        |out: &mut Vec<u8>, len: usize, mark, push: &dyn Fn(&mut Vec<u8>, usize, usize)| {
            let width = len.to_string().len();
            join(out, 0..len, &new_line(indent), |out, index| {
                out.extend(format!("{:width$}{mark} ", index + 1).bytes());
                push(out, index, indent + width + 2);
            });
        };
    let label = match frame {
        Frame::Bulk(bytes) => return resp::push_quoted(out, bytes),
        Frame::Attributed(_, value) => return typed(out, value, indent),
        Frame::Error(text) => return out.extend(b"(error) ".iter().chain(text)),
        Frame::Array(items) | Frame::Set(items) | Frame::Push(items) if !items.is_empty() => {
            let mark = if matches!(frame, Frame::Set(_)) { '~' } else { ')' };
            let item = |out: &mut Vec<u8>, at: usize, indent| typed(out, &items[at], indent);
            return numbered(out, items.len(), mark, &item);
        }
        Frame::Map(pairs) if !pairs.is_empty() => {
            return numbered(out, pairs.len(), '#', &|out, at, indent| {
                let (key, value) = &pairs[at];
                typed(out, key, indent);
                out.extend(b" => ");
                if takes_several_lines(value) {
                    out.extend(new_line(indent));
                }
                typed(out, value, indent);
            });
        }
        Frame::Array(_) => "(empty array)",
        Frame::Set(_) => "(empty set)",
        Frame::Push(_) => "(empty push)",
        Frame::Map(_) => "(empty hash)",
        Frame::Null | Frame::NullArray => "(nil)",
        Frame::Integer(_) => "(integer) ",
        Frame::Double(_) => "(double) ",
        Frame::BigNumber(_) => "(big number) ",
        _ => "",
    };
    out.extend(label.bytes());
    raw(out, frame, b"");
}

fn csv(out: &mut Vec<u8>, frame: &Frame) {
    match frame {
        Frame::Error(text) => {
            out.extend(b"ERROR,");
            resp::push_quoted(out, text);
        }
        Frame::Simple(text) | Frame::Bulk(text) | Frame::Verbatim(_, text) => {
            resp::push_quoted(out, text);
        }
        Frame::Null | Frame::NullArray => out.extend(b"NULL"),
        Frame::Array(items) | Frame::Set(items) | Frame::Push(items) => join(out, items, b",", csv),
        Frame::Map(pairs) => join(out, pairs.iter().flat_map(|(key, it)| [key, it]), b",", csv),
        Frame::Attributed(_, value) => csv(out, value),
        _ => json(out, frame),
    }
}

fn json(out: &mut Vec<u8>, frame: &Frame) {
    match frame {
        // Not JSON, so that no script takes it for a value.
        Frame::Error(text) => {
            out.extend(b"error:");
            json_string(out, text);
        }
        Frame::Simple(text) | Frame::Bulk(text) | Frame::Verbatim(_, text) => {
            json_string(out, text)
        }
        Frame::Null | Frame::NullArray => out.extend(b"null"),
        Frame::Boolean(value) => out.extend(value.to_string().bytes()),
        Frame::Array(items) | Frame::Set(items) | Frame::Push(items) => {
            out.push(b'[');
            join(out, items, b",", json);
            out.push(b']');
        }
        Frame::Map(pairs) => {
            out.push(b'{');
            join(out, pairs, b",", |out, (key, value)| {
                let mut printed = Vec::new();
                if key.as_bytes().is_none() {
                    json(&mut printed, key);
                }
                json_string(out, key.as_bytes().unwrap_or(&printed));
                out.push(b':');
                json(out, value);
            });
            out.push(b'}');
        }
        Frame::Attributed(_, value) => json(out, value),
        _ => raw(out, frame, b""),
    }
}

fn json_string(out: &mut Vec<u8>, text: &[u8]) {
    out.push(b'"');
    for &byte in text {
        match byte {
            b'"' | b'\\' | b'\n' | b'\r' | b'\t' => out.extend(byte.escape_ascii()),
            0x08 => out.extend(b"\\b"),
            0x0c => out.extend(b"\\f"),
            ..0x20 => out.extend(format!("\\u{byte:04x}").bytes()),
            _ => out.push(byte),
        }
    }
    out.push(b'"');
}
