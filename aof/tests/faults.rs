//! Power cuts, damage and a full disk, on a simulated disk.

mod simulated;

use std::error::Error;
use std::io::Write;
use std::path::Path;
use std::sync::Arc;

use kermes_aof::disk::{Disk, Replacement, SystemDisk, cut_keeping_copy, set_aside};
use kermes_aof::*;
use simulated::SimulatedDisk;

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

fn open(disk: &SimulatedDisk) -> Result<Log, OpenError> {
    Log::open(disk.shared(), Path::new("/"), "folder", "log")
}

/// The data set is a count of transactions. Some of their values span several sectors.
fn value(number: usize) -> Vec<u8> {
    format!("{number},").repeat(if number % 3 == 2 { 900 } else { 2 }).into()
}

fn append_transaction(appender: &mut Appender, number: usize) {
    appender.timestamp(number as u64 / 2);
    appender.append(0, &[b"MULTI"]);
    appender.append(0, &[&b"RPUSH"[..], b"list", &value(number)]);
    appender.append(0, &[b"EXEC"]);
}

/// The bytes of a finished file with these transactions, a batch each.
fn file_of(numbers: impl IntoIterator<Item = usize>, checksums: bool) -> Vec<u8> {
    let disk = SimulatedDisk::default();
    let mut appender = Appender::new(disk.append(Path::new("/file")).unwrap(), 0);
    appender.set_checksum(checksums);
    for number in numbers {
        append_transaction(&mut appender, number);
        appender.flush(Fsync::Always, 0).unwrap();
    }
    appender.finish().unwrap();
    disk.contents("/file")
}

fn replay(disk: &SimulatedDisk, path: &Path, values: &mut Vec<Vec<u8>>) -> Verdict {
    let verdict = verify(disk, path, 0, Checksums::Verify).unwrap();
    let mut reader = Reader::new(disk.read(path, 0).unwrap(), 0..verdict.sound_len);
    let mut in_transaction = false;
    while let Some(record) = reader.next_record().unwrap() {
        let Record::Command(command) = record else { continue };
        in_transaction = matches!(command.name(), b"MULTI" | b"RPUSH");
        values.extend(command.args().nth(2).map(<[u8]>::to_vec));
    }
    assert!(!in_transaction || verdict.fault.is_none(), "a transaction is torn");
    verdict
}

fn check(bytes: &[u8]) -> (Verdict, Vec<Vec<u8>>) {
    let mut values = Vec::new();
    (replay(&SimulatedDisk::holding("/file", bytes), Path::new("/file"), &mut values), values)
}

/// Starts as a server would, and returns how many transactions there were.
fn recover(disk: &SimulatedDisk) -> usize {
    let (log, mut values) = (open(disk).unwrap(), Vec::new());
    for name in log.manifest().files() {
        let verdict = replay(disk, &log.path(name), &mut values);
        if let Some(fault) = verdict.fault {
            assert!(fault.kind.is_torn_tail(), "{name} {fault}");
            assert_eq!(log.manifest().files().last(), Some(name));
            cut_keeping_copy(&disk.shared(), &log.path(name), verdict.sound_len).unwrap();
        }
    }
    assert!(values.iter().cloned().eq((0..values.len()).map(value)), "a value is wrong");
    values.len()
}

/// Upgrades, appends and rewrites in each way, counting the transactions that must survive.
fn live(disk: &SimulatedDisk, policy: Fsync, promised: &mut usize) -> Outcome {
    let mut count = *promised;
    let mut write = |appender: &mut Appender, policy, promised: &mut usize| -> Outcome<usize> {
        for _ in 0..3 {
            append_transaction(appender, count);
            count += 1;
            appender.flush(policy, 0)?;
            *promised = if policy == Fsync::Always { count } else { *promised };
        }
        Ok(count)
    };
    let fill =
        |rewrite: &mut Rewrite, count| rewrite.base_mut().write_all(&file_of(0..count, true));

    let mut log = open(disk)?;
    let mut appender = log.resume()?;
    write(&mut appender, policy, promised)?;
    drop(log.begin_rewrite_while_appending(BaseFormat::Commands, &mut appender)?);
    let in_base = write(&mut appender, policy, promised)?;
    let mut rewrite = log.begin_rewrite_while_appending(BaseFormat::Commands, &mut appender)?;
    fill(&mut rewrite, in_base)?;
    let in_base = write(&mut appender, policy, promised)?;
    log.finish_rewrite(rewrite)?;
    log.delete_history()?;
    appender.finish()?;
    *promised = in_base;

    let (mut rewrite, mut appender) = log.begin_first_rewrite(BaseFormat::Commands)?;
    fill(&mut rewrite, in_base)?;
    let appended = write(&mut appender, Fsync::Never, promised)?;
    log.finish_rewrite(rewrite)?;
    *promised = appended;
    log.delete_history()?;
    write(&mut appender, policy, promised).map(drop)
}

#[test]
fn a_power_cut_at_any_step_keeps_every_promised_write() {
    for policy in [Fsync::Always, Fsync::Never] {
        for steps in 0.. {
            let (disk, mut promised) = (SimulatedDisk::holding("/log", &file_of(0..3, false)), 3);
            disk.state().steps_left = Some(steps);
            let outcome = live(&disk, policy, &mut promised);
            for seed in 0..40 {
                let found = disk.after_power_cut(seed);
                let count = recover(&found);
                assert!(count >= promised, "{policy:?}, step {steps}, seed {seed}");
                assert_eq!(recover(&found), count);
            }
            if outcome.is_ok() {
                assert!(steps > 80, "the scenario has only {steps} steps");
                break;
            }
        }
    }
}

/// How many transactions must outlive a power cut, and a kill.
#[derive(Default)]
struct Promises {
    synced: usize,
    written: usize,
}

/// Rewrites twice, with writes between all the steps that a helper thread would take. If `is_stuck`, the
/// manifest cannot be replaced during the first listing.
fn live_without_waiting(disk: &SimulatedDisk, is_stuck: bool, promises: &mut Promises) -> Outcome {
    let write = |appender: &mut Appender, policy, written: &mut usize| -> Outcome {
        for _ in 0..3 {
            append_transaction(appender, *written);
            appender.flush(policy, 0)?;
            *written += 1;
        }
        Ok(())
    };
    let Promises { synced, written } = promises;
    let mut log = open(disk)?;
    let mut appender = log.resume()?;
    for is_stuck in [is_stuck, false] {
        write(&mut appender, Fsync::Never, written)?;
        let in_base = *written;
        let (mut rewrite, listing) =
            log.begin_rewrite_without_syncing(BaseFormat::Commands, &mut appender)?;
        // These are synced ahead of the writes before them, which promises nothing yet.
        write(&mut appender, Fsync::Always, written)?;
        disk.state().closed = is_stuck.then(|| "/folder".into());
        let listed = log.list(listing);
        disk.state().closed = None;
        match listed {
            Err(ListingError::Manifest(_)) => assert!(log.is_manifest_behind()),
            listed => listed?,
        }
        *synced = *written;
        write(&mut appender, Fsync::Always, written)?;
        *synced = *written;
        rewrite.base_mut().write_all(&file_of(0..in_base, true))?;
        write(&mut appender, Fsync::Never, written)?;
        log.finish_rewrite(rewrite)?;
        log.delete_history()?;
    }
    Ok(())
}

#[test]
fn a_kill_or_a_power_cut_at_any_step_of_a_rewrite_that_does_not_wait_keeps_its_promises() {
    for is_stuck in [false, true] {
        for steps in 0.. {
            let (disk, mut promises) = (SimulatedDisk::default(), Promises::default());
            disk.state().steps_left = Some(steps);
            let outcome = live_without_waiting(&disk, is_stuck, &mut promises);
            for seed in 0..40 {
                let count = recover(&disk.after_power_cut(seed));
                assert!(count >= promises.synced, "step {steps}, seed {seed}");
                // The start after a kill is cut short too.
                let restarted = disk.after_kill();
                restarted.state().steps_left = Some(seed as usize % 12);
                drop(open(&restarted));
                let count = recover(&restarted.after_power_cut(seed));
                assert!(count >= promises.synced, "step {steps}, seed {seed}");
            }
            let killed = disk.after_kill();
            let before = Fingerprint::of_aof(&killed, Path::new("/"), "folder", "log").ok();
            assert!(recover(&killed) >= promises.written, "step {steps}");
            assert!(before.is_none() || before == open(&killed).unwrap().fingerprint().ok());
            if outcome.is_ok() {
                assert!(steps > 80, "the scenario has only {steps} steps");
                break;
            }
        }
    }
}

#[test]
fn a_power_cut_at_any_step_of_a_save_leaves_the_old_file_or_the_new() {
    let (old, new) = (vec![1; 2000], vec![2; 3000]);
    for steps in 0.. {
        let disk = SimulatedDisk::holding("/dump", &old);
        disk.state().steps_left = Some(steps);
        let saved = Replacement::create(&disk.shared(), "/temp".into()).and_then(|mut file| {
            new.chunks(1000).try_for_each(|chunk| file.write_all(chunk))?;
            file.commit(Path::new("/dump"))
        });
        for seed in 0..40 {
            let found = disk.after_power_cut(seed).contents("/dump");
            assert!(found == new || (found == old && saved.is_err()), "step {steps}, seed {seed}");
        }
        if saved.is_ok() {
            break;
        }
    }
}

const FIXED: &str = "/etc/file";

/// Disks on which [`FIXED`] holds `bytes`, and cannot be renamed over.
fn disks_with_fixed_file(bytes: &[u8]) -> [SimulatedDisk; 2] {
    let disks = [(); 2].map(|()| SimulatedDisk::holding(FIXED, bytes));
    disks[0].state().mounted = Some(FIXED.into());
    disks[1].state().closed = Some("/etc".into());
    disks
}

fn replace_fixed_file(disk: &SimulatedDisk, bytes: &[u8]) -> std::io::Result<()> {
    let mut file = Replacement::create_for(&disk.shared(), "/etc/temp".into(), Path::new(FIXED))?;
    file.write_all(bytes)?;
    file.commit(Path::new(FIXED))
}

fn recovered(disk: &SimulatedDisk) -> Vec<u8> {
    kermes_aof::disk::recover(&disk.shared(), Path::new(FIXED)).unwrap();
    disk.contents(FIXED)
}

#[test]
fn a_power_cut_at_any_step_of_writing_in_place_leaves_the_old_file_or_the_new() {
    let (old, new, mut torn) = (vec![1; 2000], vec![2; 3000], 0);
    for steps in 0..40 {
        for disk in disks_with_fixed_file(&old) {
            disk.state().steps_left = Some(steps);
            let saved = replace_fixed_file(&disk, &new);
            assert!(saved.is_ok() || steps < 39);
            for seed in 0..40 {
                let disk = disk.after_power_cut(seed);
                torn += usize::from(![&old, &new].contains(&&disk.contents(FIXED)));
                // The recovery is cut short too.
                disk.state().steps_left = Some(seed as usize % 8);
                let _ = kermes_aof::disk::recover(&disk.shared(), Path::new(FIXED));
                let found = recovered(&disk.after_power_cut(seed));
                assert!(
                    found == new || (found == old && saved.is_err()),
                    "step {steps}, seed {seed}"
                );
            }
        }
    }
    assert!(torn > 0);
}

#[test]
fn writing_in_place_after_a_full_disk_has_torn_the_file_is_as_safe() {
    let (first, second) = (vec![2; 3000], vec![3; 2500]);
    for steps in 0..40 {
        for disk in disks_with_fixed_file(&[1; 2000]) {
            disk.state().free_bytes = Some(4000);
            assert!(replace_fixed_file(&disk, &first).is_err());
            assert_eq!(disk.contents(FIXED), first[..1000]);
            disk.state().free_bytes = None;
            disk.state().steps_left = Some(steps);
            let saved = replace_fixed_file(&disk, &second);
            for seed in 0..20 {
                let found = recovered(&disk.after_power_cut(seed));
                assert!(found == second || (found == first && saved.is_err()), "step {steps}");
            }
        }
    }
}

#[test]
fn a_file_that_an_operator_has_put_back_is_not_overwritten_by_a_copy() {
    for disk in disks_with_fixed_file(b"old") {
        disk.state().free_bytes = Some(4);
        assert!(replace_fixed_file(&disk, b"new").is_err());
        disk.state().free_bytes = None;
        let file = disk.append(Path::new(FIXED)).unwrap();
        file.truncate(0).and_then(|()| file.write(b"backup")).unwrap();
        assert_eq!(recovered(&disk), b"backup");
    }
}

#[test]
fn a_mounted_file_is_set_aside_as_a_copy() {
    let [disk, _] = disks_with_fixed_file(b"data");
    let kept = set_aside(&disk, Path::new(FIXED)).unwrap();
    assert_eq!(disk.after_power_cut(0).contents(kept), b"data");
}

#[test]
fn a_changed_byte_is_damage_or_changes_no_command() {
    let bytes = file_of([0, 1, 3], true);
    let (_, expected) = check(&bytes);
    let closing_line = bytes.iter().rposition(|&byte| byte == b'#').unwrap();
    for offset in 0..closing_line {
        for new_byte in [bytes[offset] ^ 1, b'9', b'#', 0] {
            let mut changed = bytes.clone();
            changed[offset] = new_byte;
            match check(&changed) {
                (Verdict { fault: Some(fault), .. }, _) => {
                    assert!(!fault.kind.is_torn_tail(), "{new_byte} at {offset}: {fault}");
                }
                (_, values) => assert_eq!(values, expected, "{new_byte} at {offset}"),
            }
        }
    }
}

#[test]
fn zeros_where_the_file_was_synced_are_damage() {
    let mut bytes = file_of(0..3, true);
    bytes[512..1024].fill(0);
    assert_eq!(check(&bytes).0.fault.unwrap().kind, FaultKind::BadChecksum);
}

#[test]
fn a_cut_at_any_byte_is_a_torn_tail() {
    for checksums in [true, false] {
        let (bytes, mut most) = (file_of(0..2, checksums), 0);
        for len in 0..=bytes.len() {
            let (verdict, values) = check(&bytes[..len]);
            assert!(verdict.fault.is_none_or(|fault| fault.kind.is_torn_tail()), "{len}");
            assert!(values.len() >= most);
            most = values.len();
        }
        assert_eq!(most, 2);
    }
}

#[test]
fn two_kinds_of_server_can_append_to_one_file() {
    let big = (0..600).map(|number| number * 3 + 2);
    let parts = [file_of(0..2, true), file_of(big.clone(), false), file_of(big, true)];
    let (verdict, values) = check(&parts.concat());
    assert_eq!((verdict.fault, values.len()), (None, 1202));
}

/// A kill or a power cut ends a file at the end of a page, and Redis cannot mend half a `#` line.
#[test]
fn no_annotation_lies_across_two_pages() -> Outcome {
    for len in 3700..4200 {
        let disk = SimulatedDisk::default();
        let mut appender = Appender::new(disk.append(Path::new("/file"))?, 0);
        appender.append(3, &["RPUSH", "list", &"x".repeat(len)]);
        appender.bookmark(&"b".repeat(len % 2 * 200));
        appender.finish()?;
        let bytes = disk.contents("/file");
        let first_page = &bytes[..bytes.len().min(4096)];
        let last_line = first_page.rsplit(|&byte| byte == b'\n').next().unwrap();
        assert!(!last_line.starts_with(b"#"), "{len}");
        assert_eq!(verify(&disk, Path::new("/file"), 0, Checksums::Verify)?.fault, None);
    }
    Ok(())
}

/// The text of the last bookmark of a sound file, if it describes the file's end.
fn current_bookmark(bytes: &[u8]) -> Option<String> {
    let (mut reader, mut bookmarks) =
        (Reader::new(bytes, 0..bytes.len() as u64), Bookmarks::default());
    let (mut offset, mut last) = (0, None);
    while let Some(record) = reader.next_record().ok()? {
        last = bookmarks.follow(&record, offset).map(str::to_owned).or(last);
        offset = reader.offset();
    }
    last.filter(|_| bookmarks.is_last_current())
}

#[test]
fn a_bookmark_is_current_only_for_the_writes_that_it_followed() -> Outcome {
    let disk = SimulatedDisk::default();
    let (mut appender, mut ends) = (Appender::new(disk.append(Path::new("/file"))?, 0), vec![0]);
    for number in 0..6 {
        append_transaction(&mut appender, number);
        appender.bookmark(&number.to_string());
        appender.flush(Fsync::Never, 0)?;
        ends.push(appender.len() as usize);
    }
    let bytes = disk.contents("/file");
    for len in 1..=bytes.len() {
        // After a batch may come a time or a SELECT, which write nothing.
        let batch = ends.iter().rposition(|&end| end <= len).unwrap();
        let has_more = bytes[ends[batch]..len].windows(5).any(|word| word == b"MULTI");
        match current_bookmark(&bytes[..len]) {
            Some(text) => assert!(!has_more && text == (batch - 1).to_string(), "{len}"),
            None => assert_ne!(ends[batch], len),
        }
    }
    appender.finish()?;
    let closed = disk.contents("/file");
    let checksum = memchr::memmem::rfind(&bytes, b"#CK1").unwrap();
    assert_eq!(current_bookmark(&closed).as_deref(), Some("5"));
    assert_eq!(current_bookmark(&[&closed[..checksum], &closed[bytes.len()..]].concat()), None);
    for gap in ends[..6].windows(2) {
        assert_eq!(current_bookmark(&[&bytes[..gap[0]], &bytes[gap[1]..]].concat()), None);
    }
    Ok(())
}

#[test]
fn an_announced_length_is_not_allocated() {
    let (verdict, _) = check(b"*1\r\n$18446744073709551615\r\nx");
    assert_eq!((verdict.sound_len, verdict.fault.unwrap().kind), (0, FaultKind::ShortTail));
}

#[test]
fn a_full_disk_leaves_no_half_command_and_loses_nothing() -> Outcome {
    let disk = SimulatedDisk::default();
    let mut appender = open(&disk)?.resume()?;
    for number in 0..2 {
        disk.state().free_bytes = Some(20);
        append_transaction(&mut appender, number);
        assert!(matches!(appender.flush(Fsync::Never, 0), Err(FlushError::Write(_))));
        assert_eq!(disk.contents("/folder/log.1.incr.aof"), b"");
    }
    disk.state().free_bytes = None;
    appender.flush(Fsync::Never, 0)?;
    assert_eq!(recover(&disk), 2);
    Ok(())
}

#[test]
fn the_sync_of_every_second_runs_when_it_is_due() -> Outcome {
    let disk = SimulatedDisk::default();
    let mut appender = open(&disk)?.resume()?;
    append_transaction(&mut appender, 0);
    appender.flush(Fsync::EverySecond, 999)?;
    assert_eq!(appender.syncing_since_ms(), None);
    while appender.synced_len() < appender.len() {
        appender.flush(Fsync::EverySecond, 1000)?;
    }
    assert!((0..20).all(|seed| recover(&disk.after_power_cut(seed)) == 1));
    Ok(())
}

#[test]
fn a_file_whose_manifest_is_lost_is_not_overwritten() -> Outcome {
    let disk = SimulatedDisk::holding("/folder/log.1.incr.aof", b"precious");
    open(&disk)?.resume()?;
    assert_eq!(disk.contents("/folder/log.1.incr.aof.stray"), b"precious");
    Ok(())
}

#[test]
fn a_second_server_is_refused() -> Outcome {
    let folder = tempfile::tempdir()?;
    let open = |name| Log::open(Arc::new(SystemDisk), folder.path(), "folder", name);
    let first = open("log")?;
    assert!(matches!(open("log"), Err(OpenError::Locked(_))));
    open("other")?;
    drop(first);
    Ok(open("log").map(drop)?)
}

#[test]
fn nothing_is_written_that_could_not_be_loaded() -> Outcome {
    let disk = SimulatedDisk::default();
    for name in ["a/b", "a\\b", &"\u{1}".repeat(250)] {
        let opened = Log::open(disk.shared(), Path::new("/"), "folder", name);
        assert!(matches!(opened, Err(OpenError::InvalidName(_))), "{opened:?}");
    }
    let mut appender = open(&disk)?.resume()?;
    appender.append(0, &[""; 0]);
    append_transaction(&mut appender, 0);
    appender.finish()?;
    assert_eq!(recover(&disk), 1);
    Ok(())
}
