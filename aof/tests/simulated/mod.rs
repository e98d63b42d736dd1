//! A disk in memory that can fill up, lose power, and forget what was not synced.

use std::any::Any;
use std::collections::BTreeMap;
use std::io::{self, Cursor, ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};

use kermes_aof::disk::{Disk, DiskFile};
use rand::{Rng, SeedableRng, rngs::SmallRng};

const SECTOR_LEN: usize = 512;

#[derive(Clone, Default)]
pub struct State {
    /// The contents of each file, and how much of them is synced.
    files: Vec<(Vec<u8>, usize)>,
    names: BTreeMap<PathBuf, usize>,
    durable_names: BTreeMap<PathBuf, usize>,
    /// Changes of names that are not durable yet. Each happens whole or not at all.
    pending: Vec<Vec<(PathBuf, Option<usize>)>>,
    /// The power fails after this many more changes.
    pub steps_left: Option<usize>,
    pub free_bytes: Option<usize>,
    /// A file that cannot be renamed, or renamed over.
    pub mounted: Option<PathBuf>,
    /// A folder whose names cannot change.
    pub closed: Option<PathBuf>,
}

#[derive(Clone, Default)]
pub struct SimulatedDisk(Arc<Mutex<State>>);

fn apply(names: &mut BTreeMap<PathBuf, usize>, change: &[(PathBuf, Option<usize>)]) {
    for (path, file) in change {
        match file {
            Some(file) => names.insert(path.clone(), *file),
            None => names.remove(path),
        };
    }
}

impl State {
    fn find(&self, path: &Path) -> io::Result<usize> {
        self.names.get(path).copied().ok_or(ErrorKind::NotFound.into())
    }

    fn change_names(&mut self, change: Vec<(PathBuf, Option<usize>)>) -> io::Result<()> {
        if change.iter().any(|(path, _)| self.closed.as_deref() == path.parent()) {
            return Err(ErrorKind::PermissionDenied.into());
        } else if change.iter().any(|(path, _)| self.mounted.as_ref() == Some(path)) {
            return Err(ErrorKind::ResourceBusy.into());
        }
        apply(&mut self.names, &change);
        self.pending.push(change);
        Ok(())
    }
}

impl SimulatedDisk {
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub fn shared(&self) -> Arc<dyn Disk> {
        Arc::new(self.clone())
    }

    /// A disk with one durable file.
    pub fn holding(path: &str, bytes: &[u8]) -> Self {
        let names = BTreeMap::from([(path.into(), 0)]);
        let files = vec![(bytes.to_vec(), bytes.len())];
        let state = State { files, durable_names: names.clone(), names, ..State::default() };
        Self(Arc::new(Mutex::new(state)))
    }

    pub fn contents(&self, path: impl AsRef<Path>) -> Vec<u8> {
        let state = self.state();
        state.files[state.find(path.as_ref()).unwrap()].0.clone()
    }

    /// One of the disks that might be found after a power cut now.
    pub fn after_power_cut(&self, seed: u64) -> Self {
        let (state, mut random) = (self.state(), SmallRng::seed_from_u64(seed));
        let mut names = state.durable_names.clone();
        for change in state.pending.iter().filter(|_| random.random()) {
            apply(&mut names, change);
        }
        let mut files = state.files.clone();
        for (bytes, synced_len) in &mut files {
            if random.random() {
                bytes.truncate(random.random_range(*synced_len..=bytes.len()));
            }
            for start in (0..bytes.len()).step_by(SECTOR_LEN).filter(|_| random.random_bool(0.3)) {
                let sector = bytes.iter_mut().take(start + SECTOR_LEN).skip(start.max(*synced_len));
                sector.for_each(|byte| *byte = 0);
            }
            *synced_len = bytes.len();
        }
        let state = State { files, durable_names: names.clone(), names, ..State::default() };
        Self(Arc::new(Mutex::new(state)))
    }

    /// The disk as the next process would find it if this one were killed now.
    pub fn after_kill(&self) -> Self {
        let state = self.state().clone();
        Self(Arc::new(Mutex::new(State { steps_left: None, ..state })))
    }

    fn step(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.state();
        if let Some(steps_left) = &mut state.steps_left {
            *steps_left = steps_left.checked_sub(1).ok_or(io::Error::other("no power"))?;
        }
        Ok(state)
    }
}

impl Disk for SimulatedDisk {
    fn append(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>> {
        let mut state = self.step()?;
        let index = state.find(path).unwrap_or(state.files.len());
        if index == state.files.len() {
            state.files.push(Default::default());
            state.change_names(vec![(path.into(), Some(index))])?;
        }
        Ok(Arc::new(SimulatedFile(self.clone(), index)))
    }

    fn read(&self, path: &Path, offset: u64) -> io::Result<Box<dyn Read + Send>> {
        self.size(path)?;
        Ok(Box::new(Cursor::new(self.contents(path).split_off(offset as usize))))
    }

    fn size(&self, path: &Path) -> io::Result<u64> {
        let state = self.state();
        Ok(state.files[state.find(path)?].0.len() as u64)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.step()?;
        let index = state.find(from)?;
        state.change_names(vec![(from.into(), None), (to.into(), Some(index))])
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut state = self.step()?;
        state.find(path)?;
        state.change_names(vec![(path.into(), None)])
    }

    fn create_folder(&self, _: &Path) -> io::Result<()> {
        self.step().map(drop)
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        let state = &mut *self.step()?;
        let is_inside = |(path, _): &(PathBuf, _)| path.parent() == Some(folder);
        for change in state.pending.extract_if(.., |change| change.iter().any(is_inside)) {
            apply(&mut state.durable_names, &change);
        }
        Ok(())
    }

    fn lock(&self, _: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
        Ok(Box::new(()))
    }

    fn create_spare_folder(&self) -> io::Result<PathBuf> {
        Ok("/spare".into())
    }

    fn spare_folders(&self) -> Vec<PathBuf> {
        vec!["/spare".into()]
    }
}

struct SimulatedFile(SimulatedDisk, usize);

impl DiskFile for SimulatedFile {
    fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        let mut state = self.0.step()?;
        let len = bytes.len().min(state.free_bytes.unwrap_or(usize::MAX));
        if len == 0 {
            return Err(ErrorKind::StorageFull.into());
        }
        state.free_bytes = state.free_bytes.map(|free| free - len);
        state.files[self.1].0.extend_from_slice(&bytes[..len]);
        Ok(len)
    }

    fn sync(&self) -> io::Result<()> {
        let (bytes, synced_len) = &mut self.0.step()?.files[self.1];
        *synced_len = bytes.len();
        Ok(())
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        let (bytes, synced_len) = &mut self.0.step()?.files[self.1];
        bytes.truncate(len as usize);
        *synced_len = bytes.len().min(*synced_len);
        Ok(())
    }
}
