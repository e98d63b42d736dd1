//! Which is loaded when there are both a dump and an AOF.
//!
//! An AOF that is being kept has every write, so it wins however new the dump is. One that is no
//! longer kept is overtaken by the next dump. Times cannot tell the two apart, so before a dump can
//! overtake an AOF, a *stop record* in the AOF's folder notes the fingerprints of both. A start with
//! `appendonly yes` compares them with the files:
//!
//! | Since the record | Loaded |
//! | --- | --- |
//! | No dump was saved | the AOF |
//! | A dump was saved by a server that had all of the AOF's data | the dump; the AOF is set aside |
//! | A dump was saved by a server that never loaded the AOF | neither: each has data of its own |
//! | A dump was saved, and the AOF was cut, restored or added to | the AOF; the dump is set aside |
//!
//! Redis, Valkey and Kermes 0.1 write no record. If one of them saved the dump, the AOF is loaded, and
//! the dump is set aside before it would be overwritten.

use std::io::{self, ErrorKind, Read, Write};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context as _, bail};
use aof::Fingerprint;
use aof::disk::{Disk, Replacement};

use crate::appending::State;
use crate::{Host, LoadedDump, Persister, Settings};

/// What a start with `appendonly yes` loads.
pub(crate) enum Choice {
    Aof,
    /// The AOF is written anew from it.
    Dump,
}

/// The field of a dump that has the fingerprint of an AOF whose writes are all in the dump, or
/// `none`. A dump without it comes from a server that writes no stop records.
const INCLUDED_AOF: &str = "kermes-includes-aof";

const RECORD_LEN_MAX: u64 = 4096;

#[derive(Debug, Clone, Copy)]
struct StopRecord {
    aof: Fingerprint,
    /// The dump that was there when the record was written, and so is not newer than the AOF.
    dump: Option<Fingerprint>,
    /// The server that wrote the record had all of the AOF's data.
    was_loaded: bool,
}

impl StopRecord {
    fn to_text(self) -> String {
        let dump = self.dump.map_or("none".into(), |dump| dump.to_string());
        let loaded = if self.was_loaded { "yes" } else { "no" };
        format!(
            "# This AOF is not being kept. Kermes reads these lines to tell if the dump is newer.\n\
             aof {}\ndump {dump}\nloaded {loaded}\n",
            self.aof
        )
    }

    fn parse(text: &str) -> Option<Self> {
        let value = |name: &str| {
            text.lines().find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(' ')?.trim()))
        };
        let dump = match value("dump")? {
            "none" => None,
            digits => Some(digits.parse().ok()?),
        };
        Some(Self { aof: value("aof")?.parse().ok()?, dump, was_loaded: value("loaded")? == "yes" })
    }

    fn is_overtaken_by(&self, dump: Option<Fingerprint>) -> bool {
        dump.is_some() && dump != self.dump
    }
}

/// Whether the field `name` is among those with which a dump begins.
fn has_field(dump: impl Read, name: &str) -> bool {
    let Ok(mut reader) = rdb::Reader::new(dump) else { return false };
    while let Ok(Some(rdb::Record::Aux(found, _))) = reader.next_record() {
        if found == name.as_bytes() {
            return true;
        }
    }
    false
}

impl<H: Host> Persister<'_, H> {
    /// Decides by the table above, and sets aside a dump that loses although it is newer.
    pub(crate) fn choose_file(&mut self) -> anyhow::Result<Choice> {
        // The folder is locked before anything in it is believed.
        self.persistence.aof_folder()?;
        let Some(aof) = self.aof_on_disk() else { return Ok(Choice::Aof) };
        let record_path = stop_record_path(&self.persistence.settings);
        let record = self.read_stop_record().with_context(|| {
            format!("Can't read {}. Delete it to load the AOF", record_path.display())
        })?;
        let Some(record) = record else {
            self.note_doubtful_dump();
            return Ok(Choice::Aof);
        };
        let dump_path = self.persistence.settings.dump_path();
        let dump = self.dump_on_disk().with_context(|| dump_path.display().to_string())?;

        if !record.is_overtaken_by(dump) {
            self.host.warning(
                "The AOF had stopped being kept, but no dump was saved after that. Loading the AOF.",
            );
            Ok(Choice::Aof)
        } else if aof != record.aof {
            let kept = aof::disk::set_aside(&*self.persistence.disk, &dump_path)
                .with_context(|| format!("Can't set {} aside", dump_path.display()))?;
            self.host.warning(format_args!(
                "The AOF has changed since it stopped being kept, so it is loaded. The dump may \
                 hold data that the AOF lacks, and is kept as {}.",
                kept.display()
            ));
            Ok(Choice::Aof)
        } else if record.was_loaded {
            self.host.warning(
                "The dump was saved after the AOF stopped being kept. Loading the dump, and \
                 writing a new AOF from it.",
            );
            Ok(Choice::Dump)
        } else {
            bail!(
                "The dump {0} was saved by a server that ran with 'appendonly no' and had not \
                 loaded the AOF in {1}, so each may hold data that the other lacks. To start from \
                 the dump, move {1} away. To start from the AOF, move {0} away.",
                dump_path.display(),
                self.persistence.settings.aof_folder_path().display()
            )
        }
    }

    /// The AOF is about to be loaded, since no stop record speaks against it.
    fn note_doubtful_dump(&mut self) {
        let path = self.persistence.settings.dump_path();
        let Ok(file) = self.persistence.disk.read(&path, 0) else { return };
        if !has_field(file, INCLUDED_AOF) {
            self.persistence.doubtful_dump = self.dump_on_disk().ok().flatten();
        }
    }

    /// Call it before each save, which must not go ahead if this fails.
    pub(crate) fn keep_doubtful_dump(&self) -> io::Result<()> {
        let doubtful = self.persistence.doubtful_dump;
        if doubtful.is_some() && self.dump_on_disk()? == doubtful {
            let path = self.persistence.settings.dump_path();
            let kept = aof::disk::set_aside(&*self.persistence.disk, &path)?;
            self.host.warning(format_args!(
                "The AOF was loaded, but the server that saved the dump does not record whether \
                 it was keeping the AOF then. If it was not, the dump may hold data that this \
                 server lacks. It is kept as {}, which you can delete if you do not need it.",
                kept.display()
            ));
        }
        Ok(())
    }

    /// After a start with `appendonly no`: finds out whether `dump` has all that an AOF has.
    pub(crate) fn compare_with_unused_aof(&mut self, dump: &LoadedDump) {
        let Some(aof) = self.aof_on_disk() else { return };
        let mut is_included = dump.field(INCLUDED_AOF) == Some(aof.to_string().as_bytes());
        if let (Ok(Some(record)), Ok(dump)) = (self.read_stop_record(), self.dump_on_disk()) {
            if record.is_overtaken_by(dump) {
                is_included |= record.aof == aof && record.was_loaded;
            } else {
                // It speaks for a server whose data is gone, and not for the dumps of this one.
                self.remove_stop_record();
            }
        }
        if is_included {
            self.persistence.superseded_aof = Some(aof);
        } else {
            self.host.warning(format_args!(
                "The AOF in {} is not loaded, because 'appendonly' is no. It may hold data that \
                 this server lacks. To load it, start with 'appendonly yes'.",
                self.persistence.settings.aof_folder_path().display()
            ));
        }
    }

    /// The AOF of which the data in memory lacks nothing, if there is one.
    fn included_aof(&self) -> Option<Fingerprint> {
        let appending = &self.persistence.appending;
        match appending.state {
            State::On if appending.changed_file().is_some() => None,
            State::On => appending.folder.as_ref()?.fingerprint().ok(),
            _ => self.persistence.superseded_aof,
        }
    }

    pub(crate) fn included_aof_field(&self) -> (&'static str, String) {
        (INCLUDED_AOF, self.included_aof().map_or("none".into(), |aof| aof.to_string()))
    }

    /// Call it just before the AOF stops getting writes.
    pub(crate) fn note_aof_is_superseded(&mut self) {
        self.persistence.superseded_aof = self.included_aof();
    }

    /// Call it once the AOF has stopped. It covers dumps that do not come from a save of ours: one
    /// from our primary, or one that Redis saves in this folder.
    pub(crate) fn record_stop_of_aof(&self) {
        // The dump of a running save is older than the AOF's end. The next save writes the record.
        if !self.persistence.is_saving()
            && let Err(error) = self.write_stop_record()
        {
            self.report_unwritten_record(&error);
        }
    }

    /// Call it before each save, which must not go ahead if this fails.
    pub(crate) fn record_save_without_aof(&self) -> io::Result<()> {
        // A server that was started without its AOF by mistake, and stopped, has nothing to add.
        let has_nothing_new =
            self.persistence.superseded_aof.is_none() && self.changes_since_last_save() == 0;
        if self.persistence.appending.state == State::On || has_nothing_new {
            return Ok(());
        }
        let Err(error) = self.write_stop_record() else { return Ok(()) };
        self.report_unwritten_record(&error);
        match error.kind() {
            // A server could not start from an AOF in such a folder either.
            ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => Ok(()),
            _ => Err(error),
        }
    }

    pub(crate) fn report_unwritten_record(&self, error: &io::Error) {
        self.host.warning(format_args!(
            "Can't record in {} that the AOF is not being kept: {error}",
            stop_record_path(&self.persistence.settings).display()
        ));
    }

    fn write_stop_record(&self) -> io::Result<()> {
        let persistence = &self.persistence;
        write_stop_record(&persistence.disk, &persistence.settings, persistence.superseded_aof)
    }

    fn read_stop_record(&self) -> io::Result<Option<StopRecord>> {
        read_stop_record(&*self.persistence.disk, &self.persistence.settings)
    }

    pub(crate) fn remove_stop_record(&mut self) {
        self.persistence.superseded_aof = None;
        let _ = self.persistence.disk.remove(&stop_record_path(&self.persistence.settings));
    }

    fn aof_on_disk(&self) -> Option<Fingerprint> {
        aof_on_disk(&*self.persistence.disk, &self.persistence.settings)
    }

    fn dump_on_disk(&self) -> io::Result<Option<Fingerprint>> {
        dump_on_disk(&*self.persistence.disk, &self.persistence.settings)
    }
}

/// Does nothing if there is no AOF, or if it has its record. The data in memory lacks nothing of the
/// AOF that is `superseded`.
pub(crate) fn write_stop_record(
    disk: &Arc<dyn Disk>,
    settings: &Settings,
    superseded: Option<Fingerprint>,
) -> io::Result<()> {
    let Some(aof) = aof_on_disk(&**disk, settings) else { return Ok(()) };
    let was_loaded = superseded == Some(aof);
    if let Ok(Some(old)) = read_stop_record(&**disk, settings)
        && (old.aof, old.was_loaded) == (aof, was_loaded)
    {
        return Ok(());
    }
    let record = StopRecord { aof, dump: dump_on_disk(&**disk, settings)?, was_loaded };
    let path = stop_record_path(settings);
    disk.create_folder(&settings.aof_folder_path())?;
    let mut file = Replacement::create(disk, path.with_added_extension("tmp"))?;
    file.write_all(record.to_text().as_bytes())?;
    file.commit(&path)
}

fn read_stop_record(disk: &dyn Disk, settings: &Settings) -> io::Result<Option<StopRecord>> {
    let mut text = String::new();
    match disk.read(&stop_record_path(settings), 0) {
        Ok(file) => file.take(RECORD_LEN_MAX).read_to_string(&mut text)?,
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        Err(error) => return Err(error),
    };
    StopRecord::parse(&text).map(Some).ok_or_else(|| io::Error::other("it is damaged"))
}

/// It has the dump's name too, since servers with different dumps may share a folder.
fn stop_record_path(settings: &Settings) -> PathBuf {
    let path = settings.aof_folder_path().join(&settings.appendfilename);
    path.with_added_extension(&settings.dbfilename).with_added_extension("stopped")
}

/// `None` if there is no AOF that could be loaded.
fn aof_on_disk(disk: &dyn Disk, settings: &Settings) -> Option<Fingerprint> {
    let [folder_name, name] =
        [&settings.appenddirname, &settings.appendfilename].map(|name| name.to_string_lossy());
    Fingerprint::of_aof(disk, &settings.dir, &folder_name, &name).ok()
}

fn dump_on_disk(disk: &dyn Disk, settings: &Settings) -> io::Result<Option<Fingerprint>> {
    match Fingerprint::of_file(disk, &settings.dump_path()) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}
