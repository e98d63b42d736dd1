//! Prints a dump as JSON, a line for each key. However big a value is, one piece is held at a time.

use std::error::Error;
use std::io::{self, BufWriter, Read, Write};

use kermes_rdb::{Piece, Reader};
use serde_json::{Value, json};

/// JSON's strings are Unicode, so other bytes become `{"hex": "..."}`.
fn text(bytes: &[u8]) -> Value {
    let hex = || String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}")));
    str::from_utf8(bytes).map_or_else(|_| json!({ "hex": hex() }), Value::from)
}

/// A stream's counters and consumer groups are left out.
fn to_json(piece: Piece<'_>) -> Option<Value> {
    Some(match piece {
        Piece::Item(item) => text(item),
        Piece::Field(field, value) => json!([text(field), text(value)]),
        Piece::FieldDeadline(field, at_ms) => json!({ "field": text(field), "expires_ms": at_ms }),
        Piece::Scored(member, score) if score.is_finite() => json!([text(member), score]),
        Piece::Scored(member, score) => json!([text(member), score.to_string()]),
        Piece::StreamEntry(entry) => {
            let pairs =
                entry.fields().map(|(name, value)| [name, value].map(|it| text(&it.text())));
            json!([entry.id().to_string(), Vec::from_iter(pairs)])
        }
        _ => return None,
    })
}

fn convert(dump: impl Read, mut out: impl Write) -> Result<(), Box<dyn Error>> {
    let mut reader = Reader::new(dump)?;
    while let Some(key) = reader.next_key()? {
        let (db, name, kind) = (key.database(), text(key.name()), key.kind());
        let expires = json!(key.metadata().deadline_ms);
        write!(
            out,
            r#"{{"db":{db},"key":{name},"type":"{kind}","expires_ms":{expires},"value":["#
        )?;
        let mut comma = "";
        key.try_for_each_piece(|piece| match to_json(piece) {
            Some(piece) => write!(out, "{}{piece}", std::mem::replace(&mut comma, ",")),
            None => Ok(()),
        })??;
        writeln!(out, "]}}")?;
    }
    Ok(out.flush()?)
}

fn main() -> Result<(), Box<dyn Error>> {
    let path = std::env::args_os().nth(1).ok_or("usage: json DUMP")?;
    let outcome = convert(std::fs::File::open(path)?, BufWriter::new(io::stdout().lock()));
    Ok(outcome.map_err(|error| error.to_string())?)
}

#[test]
fn each_key_is_a_line_and_a_full_disk_is_an_error() {
    use kermes_rdb::object::{Hash, SortedSet};

    let (mut writer, plain) = (kermes_rdb::Writer::new(Vec::new()), Default::default());
    let board = SortedSet::from_iter([("ada", 1.5), ("bob", f64::INFINITY)]);
    writer.key(0, b"board", (&board).into(), plain).unwrap();
    writer.key(2, b"\xff", (&Hash::from_iter([("a\"", "1")])).into(), plain).unwrap();
    let (dump, mut out) = (writer.finish().unwrap(), Vec::new());
    convert(&dump[..], &mut out).unwrap();
    let expected = r#"{"db":0,"key":"board","type":"zset","expires_ms":null,"value":[["ada",1.5],["bob","inf"]]}
{"db":2,"key":{"hex":"ff"},"type":"hash","expires_ms":null,"value":[["a\"","1"]]}
"#;
    assert_eq!(str::from_utf8(&out), Ok(expected));
    assert!((0..out.len()).all(|room| convert(&dump[..], &mut out[..room]).is_err()));
}
