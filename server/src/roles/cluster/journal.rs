//! Keeping a burst of changes to `nodes.conf` durable at one cheap sync each.
//!
//! Replacing a file takes two syncs that wait for the file system's own journal, and resharding
//! changes `nodes.conf` several times for each slot. So during a burst of changes, each new text
//! overwrites one half of `nodes.conf.journal`, whose blocks exist already, and `nodes.conf` catches
//! up within a second. The two halves are written in turn, so a torn write spoils only the newest
//! text, which has not been acknowledged yet. Each half holds this, padded with newlines:
//!
//! ```text
//! <checksum of the rest> <number> <checksum of the nodes.conf that it follows> <length>
//! <text>
//! ```

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use aof::disk::{Disk, SystemDisk};
use xxhash_rust::xxh3::xxh3_64 as checksum;

/// For how long `nodes.conf` may lag.
const PERIOD_MS: i64 = 1000;
/// A period with more saves than this is a burst.
const PLAIN_SAVES_MAX: u32 = 8;
/// The room in each half for the text to grow.
const SPARE_LEN: usize = 8 << 10;

pub(super) struct Journal {
    path: PathBuf,
    base: Base,
    period_start_ms: i64,
    saves: u32,
    open: Option<Halves>,
}

/// Identifies the text that `nodes.conf` itself holds.
#[derive(PartialEq, Eq)]
struct Base {
    checksum: u64,
    epochs: String,
}

impl Base {
    fn of(text: &str) -> Self {
        Self { checksum: checksum(text.as_bytes()), epochs: epochs_of(text) }
    }
}

struct Halves {
    file: File,
    half_len: usize,
    /// The number of the latest text.
    number: u64,
    /// How many texts have been written here since `nodes.conf` was last replaced.
    since_base: u64,
}

/// The current epoch and the last vote. A change of these always goes into `nodes.conf` itself,
/// because another server would not read the journal.
fn epochs_of(text: &str) -> String {
    text.lines().next_back().unwrap_or_default().split(' ').take(5).collect::<Vec<_>>().join(" ")
}

fn encode(number: u64, base: u64, text: &str) -> String {
    let rest = format!("{number} {base} {}\n{text}", text.len());
    format!("{} {rest}", checksum(rest.as_bytes()))
}

/// The number and the text of a half, if it is whole and follows `base`.
fn decode(half: &[u8], base: u64) -> Option<(u64, String)> {
    let half = String::from_utf8_lossy(half);
    let (head, rest) = half.split_once('\n')?;
    let [_, number, _, len] = head.split(' ').collect::<Vec<_>>()[..] else { return None };
    let (number, text) = (number.parse().ok()?, rest.get(..len.parse().ok()?)?);
    half.starts_with(&encode(number, base, text)).then(|| (number, text.into()))
}

impl Journal {
    /// Returns the journal and the latest text. That is `text`, which `nodes.conf` holds, unless the
    /// journal has a newer one.
    pub(super) fn recover(conf_path: &Path, text: String) -> io::Result<(Self, String)> {
        let (path, base) = (conf_path.with_added_extension("journal"), Base::of(&text));
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            read => read?,
        };
        let halves: [&[u8]; 2] = bytes.split_at(bytes.len() / 2).into();
        let latest = halves.into_iter().filter_map(|half| decode(half, base.checksum)).max();
        let journal = Self { path, base, period_start_ms: 0, saves: 0, open: None };
        Ok((journal, latest.map_or(text, |(_, text)| text)))
    }

    /// Whether `nodes.conf` lags, and is due to catch up.
    pub(super) fn is_due(&self, now_ms: i64) -> bool {
        self.open.is_some() && now_ms - self.period_start_ms >= PERIOD_MS
    }

    /// Makes `text` durable, here or through `replace`, which replaces `nodes.conf`.
    pub(super) fn save(
        &mut self,
        text: &str,
        now_ms: i64,
        replace: impl FnOnce(&str) -> io::Result<()>,
    ) -> io::Result<()> {
        if now_ms - self.period_start_ms >= PERIOD_MS {
            // While a burst goes on, the journal stays open. Both halves then name the old file as
            // their base, so recovery cannot mistake either for a later text.
            let goes_on = self.open.as_ref().is_some_and(|halves| halves.since_base >= 2)
                && checksum(text.as_bytes()) != self.base.checksum;
            (self.period_start_ms, self.saves) = (now_ms, 0);
            if goes_on {
                replace(text)?;
                self.base = Base::of(text);
                self.saves = PLAIN_SAVES_MAX;
                if let Some(halves) = &mut self.open {
                    halves.since_base = 0;
                }
                return Ok(());
            }
        }
        self.saves += 1;
        let is_burst = self.saves > PLAIN_SAVES_MAX && epochs_of(text) == self.base.epochs;
        // The journal only saves time. If it cannot be written, `nodes.conf` is replaced instead.
        if is_burst && self.record(text).is_ok() {
            return Ok(());
        }
        self.catch_up(text, replace)
    }

    /// Puts `text` into `nodes.conf` itself.
    pub(super) fn catch_up(
        &mut self,
        text: &str,
        replace: impl FnOnce(&str) -> io::Result<()>,
    ) -> io::Result<()> {
        let base = Base::of(text);
        // If the text is the same as the file again, the old entries of the journal still match the
        // file, and recovery would take them for newer. So the journal gets the text first.
        if base == self.base && self.open.is_some() {
            self.record(text)?;
        }
        replace(text)?;
        (self.base, self.open) = (base, None);
        _ = fs::remove_file(&self.path);
        Ok(())
    }

    fn record(&mut self, text: &str) -> io::Result<()> {
        let halves = match &mut self.open {
            Some(halves) => halves,
            None => self.open.insert(Halves::create(&self.path, text.len())?),
        };
        let record = encode(halves.number + 1, self.base.checksum, text);
        if record.len() > halves.half_len {
            return Err(ErrorKind::FileTooLarge.into());
        }
        halves.file.write_all_at(record.as_bytes(), halves.number % 2 * halves.half_len as u64)?;
        halves.file.sync_data()?;
        (halves.number, halves.since_base) = (halves.number + 1, halves.since_base + 1);
        Ok(())
    }
}

impl Halves {
    /// Each half is a whole number of blocks, so that a torn write cannot damage the other.
    fn create(path: &Path, text_len: usize) -> io::Result<Self> {
        let half_len = (text_len + SPARE_LEN).next_multiple_of(4096);
        let file =
            File::options().write(true).create(true).truncate(true).mode(0o660).open(path)?;
        file.write_all_at(&vec![b'\n'; 2 * half_len], 0)?;
        file.sync_all()?;
        path.parent().map_or(Ok(()), |folder| SystemDisk.sync_folder(folder))?;
        Ok(Self { file, half_len, number: 0, since_base: 0 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(number: u32) -> String {
        format!("node {number}\nvars currentEpoch 1 lastVoteEpoch 0\n")
    }

    fn replacing(held: &mut String) -> impl FnOnce(&str) -> io::Result<()> {
        |text| {
            text.clone_into(held);
            Ok(())
        }
    }

    /// Saves texts 1 to 20 at one moment, and returns what `nodes.conf` then holds.
    fn burst(conf: &Path) -> (Journal, String) {
        let (mut journal, mut held) = Journal::recover(conf, text(0)).unwrap();
        for number in 1..=20 {
            journal.save(&text(number), 0, replacing(&mut held)).unwrap();
        }
        (journal, held)
    }

    #[test]
    fn the_latest_whole_text_comes_back_but_only_over_its_own_base() {
        let folder = tempfile::tempdir().unwrap();
        let conf = folder.path().join("nodes.conf");
        let recover = |held: &str| Journal::recover(&conf, held.into()).unwrap().1;
        let (journal, held) = burst(&conf);
        assert_eq!((&held, recover(&held)), (&text(PLAIN_SAVES_MAX), text(20)));
        assert_eq!(recover("edited"), "edited");

        let torn = fs::read_to_string(&journal.path).unwrap().replace("node 20", "node 2X");
        fs::write(&journal.path, torn).unwrap();
        assert_eq!(recover(&held), text(19));
    }

    #[test]
    fn a_vote_and_the_end_of_a_period_reach_the_file_itself() {
        let folder = tempfile::tempdir().unwrap();
        let vote = text(21).replace("Epoch 0", "Epoch 1");
        for (next, now_ms) in [(vote, 0), (text(21), PERIOD_MS)] {
            let (mut journal, mut held) = burst(&folder.path().join("nodes.conf"));
            journal.save(&next, now_ms, replacing(&mut held)).unwrap();
            assert_eq!(held, next);
            assert_eq!(Journal::recover(&folder.path().join("nodes.conf"), held).unwrap().1, next);
            // A quiet period ends the burst.
            journal.save(&text(22), now_ms + PERIOD_MS, |_| Ok(())).unwrap();
            assert!(!journal.path.exists());
        }
    }
}
