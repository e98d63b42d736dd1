//! The append-only log and its manifest.

use std::io::Read;
use std::os::unix::fs::FileExt;

use aof::disk::SystemDisk;
use aof::{CommandWriter, Manifest, Reader, Record};
use tempfile::NamedTempFile;

use crate::{Inputs, dumps, inputs, trickle};

thread_local! {
    static FILE: NamedTempFile = NamedTempFile::new().unwrap();
}

/// Each record with the offset after it, and then what ended them.
fn records(source: impl Read, len: usize) -> Vec<String> {
    let (mut reader, mut records) = (Reader::new(source, 0..len as u64), Vec::new());
    loop {
        let shown = match reader.next_record() {
            Ok(Some(Record::Command(command))) => {
                format!("{:?}", command.args().collect::<Vec<_>>())
            }
            Ok(Some(record)) => format!("{record:?}"),
            end => return [records, vec![format!("{end:?}")]].concat(),
        };
        records.push(format!("{shown} {}", reader.offset()));
    }
}

fn verify(log: &[u8], checksums: bool) -> aof::Verdict {
    FILE.with(|file| {
        file.as_file().write_all_at(log, 0).unwrap();
        file.as_file().set_len(log.len() as u64).unwrap();
        aof::verify(&SystemDisk, file.path(), 0, checksums.into()).unwrap()
    })
}

/// It does not matter where reads end, and a log that is cut where the check says is sound.
pub(crate) fn aof(input: &[u8]) -> bool {
    assert_eq!(records(input, input.len()), records(trickle(input), input.len()));
    let [_, is_sound] = [false, true].map(|checksums| {
        let verdict = verify(input, checksums);
        assert_eq!(verdict.fault.is_none(), verdict.sound_len == verdict.len, "{verdict:?}");
        if verdict.fault.is_some() {
            let cut = verify(&input[..verdict.sound_len as usize], checksums);
            assert_eq!(cut.fault, None, "after {verdict:?}");
        }
        verdict.fault.is_none()
    });
    is_sound
}

pub(crate) fn aof_seeds() -> Inputs {
    let log_of = |(number, value): (usize, object::Value)| {
        let mut writer = CommandWriter::new(Vec::new());
        writer.set_checksum(number % 4 > 0);
        writer.timestamp(1_700_000_000);
        writer.key(0, b"k", value.view(), Some(5)).unwrap();
        let mut log = writer.finish().unwrap();
        ["MULTI", "PING", "EXEC"].iter().for_each(|name| resp::encode_request(&mut log, &[name]));
        log.repeat(1 + number % 2)
    };
    dumps::values().enumerate().map(log_of).collect()
}

/// A manifest is read as it was written, and names no file outside its folder.
pub(crate) fn manifest(input: &[u8]) -> bool {
    let Ok(manifest) = Manifest::parse(input) else { return false };
    assert!(manifest.files().all(|name| !name.contains('/')));
    assert_eq!(Manifest::parse(manifest.to_string().as_bytes()), Ok(manifest));
    true
}

pub(crate) fn manifest_seeds() -> Inputs {
    inputs(&[
        "file a.1.base.rdb seq 1 type b\nfile a.1.incr.aof seq 1 type i\n",
        "# note\nfile old seq 1 type h\nseq 2 type i file \"a \\x41\"\nfile b seq 3 type i more 1\n",
    ])
}
