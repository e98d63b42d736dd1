//! An AOF grows batch by batch, is torn by a crash and mended, and is then rewritten. After each
//! step this reads the real files back, and draws them.

use std::error::Error;
use std::fs;
use std::path::Path;
use std::sync::Arc;

use kermes_aof::disk::{Disk, SystemDisk, cut_keeping_copy};
use kermes_aof::object::{List, ValueRef};
use kermes_aof::{BaseFormat, Checksums, CommandWriter, Fsync, Log, Reader, Record, verify};

type Outcome = Result<(), Box<dyn Error>>;

/// Draws the records of a file from the offset `start` on.
fn draw(path: &Path, start: u64) -> Outcome {
    let bytes = fs::read(path)?;
    let mut reader = Reader::new(&bytes[start as usize..], start..bytes.len() as u64);
    loop {
        let offset = reader.offset();
        let text = match reader.next_record() {
            Ok(None) => return Ok(()),
            Ok(Some(Record::Command(command))) => {
                format!("| {}", Vec::from_iter(command.args()).join(&b' ').escape_ascii())
            }
            Ok(Some(Record::Annotation(line))) => {
                format!("+-{}", line.trim_ascii_end().escape_ascii())
            }
            Ok(Some(other)) => format!("| {other:?}"),
            Err(_) => {
                println!("  {offset:4} ? {}", bytes[offset as usize..].escape_ascii());
                return Ok(());
            }
        };
        println!("  {offset:4} {text}");
    }
}

fn draw_verdict(path: &Path) -> Outcome {
    let verdict = verify(&SystemDisk, path, 0, Checksums::Verify)?;
    println!("  => {} of {} bytes are sound", verdict.sound_len, verdict.len);
    if let Some(fault) = verdict.fault {
        let cause = if fault.kind.is_torn_tail() { "a torn tail" } else { "damage" };
        println!("     {fault} ({cause})");
    }
    Ok(())
}

fn draw_manifest(when: &str, log: &Log) {
    println!("  The manifest {when}:");
    log.manifest().to_string().lines().for_each(|line| println!("       {line}"));
}

fn main() -> Outcome {
    let (folder, disk) = (tempfile::tempdir()?, Arc::new(SystemDisk) as Arc<dyn Disk>);
    let mut log = Log::open(disk.clone(), folder.path(), "appendonlydir", "log")?;
    let mut appender = log.resume()?;
    let path = log.path(log.manifest().files().last().ok_or("the AOF has no file")?);

    println!("1. Each flush is one batch, ended by #CK1:length:bytes not yet synced:CRC.");
    let mut last_batch = 0;
    for (policy, batch) in [
        (Fsync::Always, &["RPUSH jobs wash", "RPUSH jobs dry"][..]),
        (Fsync::Never, &["LPOP jobs"]),
        (Fsync::Never, &["RPUSH jobs fold", "RPUSH jobs iron"]),
    ] {
        last_batch = appender.len();
        batch.iter().for_each(|line| appender.append(0, &Vec::from_iter(line.split(' '))));
        appender.flush(policy, 0)?;
        draw(&path, last_batch)?;
        println!(
            "  => {policy:?}: {} bytes written, {} synced",
            appender.len(),
            appender.synced_len()
        );
    }
    drop(appender);

    println!("\n2. A changed byte is damage, which is for a person to judge.");
    let whole = fs::read_to_string(&path)?;
    fs::write(&path, whole.replace("wash", "cash"))?;
    draw_verdict(&path)?;

    println!("\n3. A crash that loses the last 40 bytes leaves a torn tail, which can be cut.");
    fs::write(&path, &whole[..whole.len() - 40])?;
    draw(&path, last_batch)?;
    draw_verdict(&path)?;
    let sound_len = verify(&*disk, &path, 0, Checksums::Verify)?.sound_len;
    let copy = cut_keeping_copy(&disk, &path, sound_len)?;
    println!("  Cut, with the rest kept in {}:", copy.file_name().unwrap_or_default().display());
    draw_verdict(&path)?;

    println!("\n4. A rewrite puts the value in place of its history, while writes go on.");
    let mut appender = log.resume()?;
    let mut rewrite = log.begin_rewrite_while_appending(BaseFormat::Commands, &mut appender)?;
    draw_manifest("meanwhile", &log);
    appender.append(0, &["RPUSH", "jobs", "shelve"]);
    appender.flush(Fsync::Always, 0)?;
    let mut base = CommandWriter::new(rewrite.base_mut());
    base.key(0, b"jobs", ValueRef::List(&List::from_iter(["dry", "fold"])), None)?;
    base.finish()?;
    log.finish_rewrite(rewrite)?;
    log.delete_history()?;
    draw_manifest("afterwards", &log);
    for name in log.manifest().files() {
        println!("  {name}:");
        draw(&log.path(name), 0)?;
    }
    Ok(())
}
