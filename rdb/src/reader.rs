//! Reads a dump one record at a time.

use std::fmt;
use std::io::Read;
use std::ops::RangeInclusive;

use object::module::{ModuleType, name_in_id};
use object::{Item, Kind, Limits};

use crate::Metadata;
use crate::build::{self, Loaded};
use crate::error::{Error, ErrorKind, Outcome, corrupt};
use crate::format::{self, FIRST_VERSION_WITH_CHECKSUM, Layout, Meaning, opcode};
use crate::input::Input;
use crate::module;
use crate::walk::{Piece, unpack, walk};

/// Reads a dump in about as much memory as its longest string takes. It has its own buffer.
#[doc(alias("rdbLoadObject", "rdbLoadLen"))]
pub struct Reader<R> {
    input: Input<R>,
    version: u16,
    verifies_checksum: bool,
    hides_keys: bool,
    module_types: &'static [ModuleType],
    database: usize,
    /// The name of the latest key.
    name: Vec<u8>,
    /// Where the type byte of the latest key is.
    key_offset: u64,
    state: State,
}

#[derive(Clone, Copy)]
enum State {
    BetweenRecords,
    BeforeValue(Layout),
    Ended { was_verified: bool },
    Failed,
}

/// One item of a dump.
#[derive(Debug)]
#[non_exhaustive]
pub enum Record<'a, R> {
    /// A fact about the dump, such as `redis-ver`, and its value.
    Aux(Vec<u8>, Vec<u8>),
    /// The source code of a library of functions.
    Library(Vec<u8>),
    /// A module has stored something of its own that belongs to no key. This is the module's name;
    /// what it stored is passed over.
    ModuleMetadata(String),
    /// About how many keys a database is going to get. It is never more than the source can hold.
    #[non_exhaustive]
    SizeHint {
        /// The database's number.
        database: usize,
        /// Its keys.
        keys: usize,
    },
    /// Valkey was importing cluster slots. Their keys are in the dump, but may not be all.
    #[non_exhaustive]
    SlotImport {
        /// What the replication stream calls the import.
        name: Vec<u8>,
        /// The slots.
        ranges: Vec<RangeInclusive<u16>>,
    },
    /// A key, whose value can be loaded, taken in pieces, or skipped by reading on.
    Key(Key<'a, R>),
}

/// A key whose value is the next thing in the dump.
pub struct Key<'a, R> {
    reader: &'a mut Reader<R>,
    layout: Layout,
    metadata: Metadata,
}

fn name_for_errors(name: &[u8], hides_keys: bool) -> &[u8] {
    if hides_keys { b"*redacted*" } else { name }
}

/// Whether a file that starts with these bytes is a dump.
pub fn starts_as_dump(start: &[u8]) -> bool {
    start.starts_with(b"REDIS") || start.starts_with(b"VALKEY")
}

impl<R: Read> Reader<R> {
    /// Reads the header from `source`.
    ///
    /// # Errors
    /// If the source fails, or does not start as a dump of a known version.
    pub fn new(source: R) -> Result<Self, Error> {
        Self::open(Input::new(source, None))
    }

    /// Like [`Reader::new`], for a source of at most `len` bytes. Knowing that, the reader can
    /// trust announced sizes far enough to allocate big collections in one step.
    ///
    /// # Errors
    /// If the source fails, or does not start as a dump of a known version.
    pub fn with_len(source: R, len: u64) -> Result<Self, Error> {
        Self::open(Input::new(source, Some(len)))
    }

    fn open(mut input: Input<R>) -> Result<Self, Error> {
        let version = read_header(&mut input).map_err(|kind| Error::new(0, kind))?;
        let (name, state) = (Vec::new(), State::BetweenRecords);
        Ok(Self {
            input,
            version,
            verifies_checksum: true,
            hides_keys: false,
            module_types: &[],
            database: 0,
            name,
            key_offset: 0,
            state,
        })
    }

    /// Turns the comparison with the checksum at the dump's end off or on.
    pub fn set_checksum(&mut self, verifies_checksum: bool) {
        self.verifies_checksum = verifies_checksum;
    }

    /// Has errors say `*redacted*` for the name of a key, for a log that must hold none.
    pub fn set_hides_keys(&mut self, hides_keys: bool) {
        self.hides_keys = hides_keys;
    }

    /// Has the reader accept keys of these types, which are usually the [`Limits::module_types`].
    /// A key of any other module is an error, whether it is loaded or skipped.
    pub fn set_module_types(&mut self, module_types: &'static [ModuleType]) {
        self.module_types = module_types;
    }

    /// The version in the header: 1 to 15 for Redis, 80 for Valkey.
    pub fn version(&self) -> u16 {
        self.version
    }

    /// How many bytes have been consumed.
    pub fn offset(&self) -> u64 {
        self.input.offset()
    }

    /// Whether the dump has ended with a checksum, and that was compared.
    pub fn was_verified(&self) -> bool {
        matches!(self.state, State::Ended { was_verified: true })
    }

    /// The source, and the bytes that were read from it but not consumed.
    pub fn into_parts(self) -> (R, Vec<u8>) {
        self.input.into_parts()
    }

    /// The next record, or `None` once the dump has ended with the right checksum.
    ///
    /// # Errors
    /// If the source fails, or the dump is cut short, damaged or holds what we cannot. Each call
    /// after that fails too.
    #[inline]
    pub fn next_record(&mut self) -> Result<Option<Record<'_, R>>, Error> {
        if let State::BeforeValue(layout) = self.state {
            self.read_value(|input| walk(input, layout, &mut |_| Ok(())))?;
        }
        let mut metadata = Metadata::default();
        let found = match self.state {
            State::Ended { .. } => return Ok(None),
            State::Failed => Err(corrupt("reading cannot go on after an error")),
            _ => self.read_record(&mut metadata),
        };
        let found = found.map_err(|kind| {
            self.state = State::Failed;
            Error::new(self.offset(), kind)
        })?;
        Ok(match self.state {
            State::BeforeValue(layout) => Some(Record::Key(Key { reader: self, layout, metadata })),
            _ => found,
        })
    }

    /// The next key, or `None` once the dump has ended. Other records are passed over.
    ///
    /// # Errors
    /// As [`next_record`](Self::next_record).
    pub fn next_key(&mut self) -> Result<Option<Key<'_, R>>, Error> {
        loop {
            match self.next_record()? {
                Some(Record::Key(Key { layout, metadata, .. })) => {
                    return Ok(Some(Key { reader: self, layout, metadata }));
                }
                Some(_) => {}
                None => return Ok(None),
            }
        }
    }

    /// Returns a record without a key, or else leaves in `state` what it found.
    #[inline]
    fn read_record<'a>(&mut self, metadata: &mut Metadata) -> Outcome<Option<Record<'a, R>>> {
        let input = &mut self.input;
        loop {
            match input.byte()? {
                opcode::DEADLINE_MS => metadata.deadline_ms = Some(input.time_ms()?),
                opcode::DEADLINE_SECONDS => {
                    metadata.deadline_ms =
                        Some(i64::from(i32::from_le_bytes(input.array()?)) * 1000);
                }
                opcode::IDLE => metadata.idle_seconds = Some(input.length()?),
                opcode::FREQUENCY => metadata.frequency = Some(input.byte()?),
                opcode::SELECT => self.database = input.length()?.try_into().map_err(corrupt)?,
                opcode::SLOT_INFO => {
                    let (_slot, _keys, _with_deadline) =
                        (input.length()?, input.length()?, input.length()?);
                }
                opcode::SLOT_IMPORT if self.version == format::VALKEY_VERSION => {
                    let (name, count) = (input.string()?.to_vec(), input.length()?);
                    let mut slot = || u16::try_from(input.length()?).map_err(corrupt);
                    let ranges =
                        (0..count).map(|_| Ok(slot()?..=slot()?)).collect::<Outcome<_>>()?;
                    return Ok(Some(Record::SlotImport { name, ranges }));
                }
                opcode::SIZE_HINT => {
                    let (keys, _with_deadline) = (input.length()?, input.length()?);
                    let keys = input.plausible(keys, 4);
                    return Ok(Some(Record::SizeHint { database: self.database, keys }));
                }
                opcode::AUX => {
                    return Ok(Some(Record::Aux(
                        input.string()?.to_vec(),
                        input.string()?.to_vec(),
                    )));
                }
                opcode::LIBRARY => return Ok(Some(Record::Library(input.string()?.to_vec()))),
                opcode::MODULE_AUX => {
                    let name = name_in_id(input.length()?);
                    while module::read_item(input)?.is_some() {}
                    return Ok(Some(Record::ModuleMetadata(name)));
                }
                opcode::END => return self.read_end().map(|()| None),
                byte => {
                    self.state = State::BeforeValue(self.read_key(byte)?);
                    return Ok(None);
                }
            }
        }
    }

    #[inline]
    fn read_key(&mut self, type_byte: u8) -> Outcome<Layout> {
        self.key_offset = self.offset() - 1;
        let meaning = format::meaning(type_byte, self.version);
        if !matches!(meaning, Meaning::Foreign(_) | Meaning::Unknown) {
            self.input.string_into(&mut self.name)?;
        }
        let name = name_for_errors(&self.name, self.hides_keys);
        let place = || format!(" under the key '{}'", name.escape_ascii());
        Err(match meaning {
            Meaning::Value(layout) => return Ok(layout),
            Meaning::ModuleValue | Meaning::OldModuleValue => {
                let id = self.input.length()?;
                if let Meaning::ModuleValue = meaning
                    && let Some(layout) = Layout::of_module_id(id, self.module_types)
                {
                    return Ok(layout);
                }
                let module = name_in_id(id);
                ErrorKind::Unsupported(format!("data of the module '{module}'{}", place()))
            }
            Meaning::ForeignValue(what) => ErrorKind::Unsupported(format!("{what}{}", place())),
            Meaning::Foreign(what) => ErrorKind::Unsupported(what.into()),
            Meaning::Unknown => corrupt(format!("unknown type {type_byte}")),
        })
    }

    fn read_end(&mut self) -> Outcome {
        let mut was_verified = false;
        if self.version >= FIRST_VERSION_WITH_CHECKSUM {
            let (computed, stored) =
                (self.input.checksum(), u64::from_le_bytes(self.input.array()?));
            // A server with `rdbchecksum no` writes zero.
            was_verified = self.verifies_checksum && stored != 0;
            if was_verified && stored != computed {
                return Err(ErrorKind::BadChecksum);
            }
        }
        self.state = State::Ended { was_verified };
        Ok(())
    }

    fn read_value<T>(
        &mut self,
        read: impl FnOnce(&mut Input<R>) -> Outcome<T>,
    ) -> Result<T, Error> {
        self.state = State::Failed;
        let value = read(&mut self.input);
        let value = value.map_err(|kind| {
            Error::new(self.offset(), kind).in_key(name_for_errors(&self.name, self.hides_keys))
        })?;
        self.state = State::BetweenRecords;
        Ok(value)
    }
}

impl<'a, R: Read> Key<'a, R> {
    /// The key itself.
    pub fn name(&self) -> &[u8] {
        &self.reader.name
    }

    /// The number of its database.
    pub fn database(&self) -> usize {
        self.reader.database
    }

    /// The type of its value.
    pub fn kind(&self) -> Kind {
        self.layout.kind()
    }

    /// Its deadline, and how recently or often it was used.
    pub fn metadata(&self) -> Metadata {
        self.metadata
    }

    /// Where in the dump its type byte is. Its metadata lies before that, and its name after.
    pub fn offset(&self) -> u64 {
        self.reader.key_offset
    }

    /// Where in the dump its value starts. For a module's value, that is after the id of its type.
    pub fn value_offset(&self) -> u64 {
        self.reader.offset()
    }

    /// Reads and checks the whole value. Returns the key's name too, as both are borrowed.
    ///
    /// # Errors
    /// As [`Reader::next_record`].
    #[inline]
    pub fn load(self, limits: &Limits) -> Result<(&'a [u8], Loaded<'a>), Error> {
        let Self { reader, layout, .. } = self;
        if layout != Layout::String {
            let value = reader.read_value(|input| build::collection(input, layout, limits))?;
            return Ok((&reader.name, value));
        }
        let offset = reader.offset();
        reader.state = State::Failed;
        let text = reader.input.string();
        let text = text.map_err(|kind| {
            Error::new(offset, kind).in_key(name_for_errors(&reader.name, reader.hides_keys))
        })?;
        reader.state = State::BetweenRecords;
        Ok((&reader.name, Loaded::String(text)))
    }

    /// Shows the value to `visit` piece by piece, without holding it in memory. So, unlike
    /// [`Key::load`], this does not notice a member that occurs twice.
    ///
    /// # Errors
    /// As [`Reader::next_record`].
    pub fn for_each_piece(self, mut visit: impl FnMut(Piece<'_>)) -> Result<(), Error> {
        let Self { reader, layout, .. } = self;
        let mut visit = |part: crate::walk::Part<'_>| unpack(part, layout.kind(), &mut visit);
        reader.read_value(|input| walk(input, layout, &mut visit))
    }

    /// Like [`for_each_piece`](Self::for_each_piece), but the first `Err` from `visit` ends the
    /// visits, and is the inner result. The rest of the value is then skipped, so that the reader can
    /// go on to the next key.
    ///
    /// ```
    /// # use kermes_rdb::{Metadata, Piece, Reader, Writer, object::List};
    /// # let mut writer = Writer::new(Vec::new());
    /// # writer.key(0, b"jobs", (&List::from_iter(["wash", "dry"])).into(), Metadata::default())?;
    /// # let dump = writer.finish()?;
    /// use std::io::Write;
    ///
    /// let (mut reader, mut out) = (Reader::new(&dump[..])?, Vec::new());
    /// while let Some(key) = reader.next_key()? {
    ///     // The first `?` is for the dump, and the second for the closure.
    ///     key.try_for_each_piece(|piece| match piece {
    ///         Piece::Item(item) => writeln!(out, "{}", item.escape_ascii()),
    ///         _ => Ok(()),
    ///     })??;
    /// }
    /// assert_eq!(out, b"wash\ndry\n");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// As [`Reader::next_record`].
    pub fn try_for_each_piece<E>(
        self,
        mut visit: impl FnMut(Piece<'_>) -> Result<(), E>,
    ) -> Result<Result<(), E>, Error> {
        let (Self { reader, layout, .. }, mut outcome) = (self, Ok(()));
        let mut visit = |part: crate::walk::Part<'_>| {
            if outcome.is_err() {
                return Ok(());
            }
            unpack(part, layout.kind(), &mut |piece| {
                if outcome.is_ok() {
                    outcome = visit(piece);
                }
            })
        };
        reader.read_value(|input| walk(input, layout, &mut visit))?;
        Ok(outcome)
    }
}

impl<R: Read> fmt::Debug for Reader<R> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        (out.debug_struct("Reader"))
            .field("version", &self.version)
            .field("offset", &self.offset())
            .finish_non_exhaustive()
    }
}

impl<R> fmt::Debug for Key<'_, R> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        (out.debug_struct("Key"))
            .field("database", &self.reader.database)
            .field("name", &Item::Bytes(&self.reader.name))
            .field("kind", &self.layout.kind())
            .field("metadata", &self.metadata)
            .finish()
    }
}

fn read_header<R: Read>(input: &mut Input<R>) -> Outcome<u16> {
    let header: [u8; 9] = input.array()?;
    let digits = header.strip_prefix(b"REDIS").or(header.strip_prefix(b"VALKEY"));
    let version = digits.and_then(|digits| std::str::from_utf8(digits).ok()?.parse().ok());
    match version.ok_or(ErrorKind::NotADump)? {
        version if format::is_known_version(version) => Ok(version),
        version => Err(ErrorKind::UnknownVersion(version)),
    }
}
