//! The scripts of `EVAL`, by the SHA-1 of their source.
//!
//! A client that sends a script's source can send it again, so those scripts may be evicted, least
//! recently used first. One that was loaded to be run by its digest stays until a flush.

use std::collections::BTreeMap;
use std::ffi::CStr;
use std::fmt;
use std::rc::Rc;

use crate::error::refuse;
use crate::flags::split_shebang;
use crate::lua::{Lua, Slot, Value};
use crate::sandbox::{Purpose, new_interpreter};
use crate::{Digest, LoadError, Script, ScriptFlags};

/// Compiles `code`, and keeps the function. The error is Lua's message.
pub(crate) fn compile(interpreter: &Lua, code: &[u8], name: &CStr) -> Result<Slot, Vec<u8>> {
    interpreter.with_stack(|lua| {
        lua.expect_garbage();
        if lua.compile(code, name) {
            return Ok(lua.keep());
        }
        let message = if let Value::String(message) = lua.get(lua.top()) {
            message.to_vec()
        } else {
            Vec::new()
        };
        lua.recover_memory();
        Err(message)
    })
}

/// How many evictable scripts are kept, as in Redis 8.
const EVICTABLE_COUNT_MAX: usize = 500;

struct Cached {
    script: Script,
    source: Box<[u8]>,
    /// `None` for a script that stays.
    evictable: Option<Evictable>,
}

struct Evictable {
    /// Its key in `ScriptCache::by_last_use`.
    last_use: u64,
    bytes: usize,
}

/// The scripts that have been loaded, and the interpreter that they share.
#[doc(alias("lua_scripts", "luaCreateFunction"))]
pub struct ScriptCache {
    interpreter: Rc<Lua>,
    scripts: BTreeMap<Digest, Cached>,
    /// The evictable scripts, the next to go first.
    by_last_use: BTreeMap<u64, Digest>,
    uses: u64,
    source_bytes: usize,
    evictable_bytes: usize,
    evictable_bytes_max: usize,
    evicted_count: u64,
}

impl fmt::Debug for ScriptCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.scripts.keys()).finish()
    }
}

impl Default for ScriptCache {
    fn default() -> Self {
        Self::new()
    }
}

impl ScriptCache {
    /// An empty cache, whose interpreter may take 2 GiB.
    pub fn new() -> Self {
        Self {
            interpreter: Rc::new(new_interpreter(Purpose::Scripts)),
            scripts: BTreeMap::new(),
            by_last_use: BTreeMap::new(),
            uses: 0,
            source_bytes: 0,
            evictable_bytes: 0,
            evictable_bytes_max: usize::MAX,
            evicted_count: 0,
        }
    }

    /// Compiles `source`, unless it is in the cache already, and keeps it until a flush.
    ///
    /// # Errors
    /// If its `#!` line is wrong, or it does not compile within the memory limit.
    pub fn load(&mut self, source: &[u8]) -> Result<Script, LoadError> {
        let digest = Digest::of(source);
        let script = match self.remove(digest) {
            Some(script) => script,
            None => self.compile(source, digest)?,
        };
        self.insert(
            digest,
            Cached { script: script.clone(), source: source.into(), evictable: None },
        );
        Ok(script)
    }

    /// Like [`load`](Self::load), but a script that is new to the cache may be evicted later. At most
    /// 500 such scripts are kept, and those used least recently go first.
    ///
    /// # Errors
    /// As for `load`.
    pub fn load_evictable(&mut self, source: &[u8]) -> Result<Script, LoadError> {
        let digest = Digest::of(source);
        if let Some(script) = self.touch(digest) {
            return Ok(script.clone());
        }
        let bytes_before = self.interpreter_bytes();
        let script = self.compile(source, digest)?;
        // The collector may have run meanwhile, which hides some of the growth.
        let compiled_bytes =
            self.interpreter_bytes().saturating_sub(bytes_before).max(source.len());
        let bytes = compiled_bytes + source.len();
        self.evictable_bytes += bytes;
        while self.by_last_use.len() >= EVICTABLE_COUNT_MAX
            || self.evictable_bytes > self.evictable_bytes_max
        {
            let Some((_, &oldest)) = self.by_last_use.first_key_value() else { break };
            self.remove(oldest);
            self.evicted_count += 1;
        }
        self.uses += 1;
        self.by_last_use.insert(self.uses, digest);
        let evictable = Some(Evictable { last_use: self.uses, bytes });
        self.insert(digest, Cached { script: script.clone(), source: source.into(), evictable });
        Ok(script)
    }

    fn compile(&self, source: &[u8], digest: Digest) -> Result<Script, LoadError> {
        let flags = ScriptFlags::declared_by(source)?;
        let code = split_shebang(source).map_or(source, |(_, code)| code);
        let function = compile(&self.interpreter, code, c"@user_script")
            .map_err(|message| refuse!("Error compiling script (new function): {}", &message))?;
        let mut name = digest.to_string();
        name.shrink_to_fit();
        Ok(Script::new(&self.interpreter, function, name, flags, false))
    }

    fn insert(&mut self, digest: Digest, cached: Cached) {
        self.source_bytes += cached.source.len();
        self.scripts.insert(digest, cached);
    }

    fn remove(&mut self, digest: Digest) -> Option<Script> {
        let Cached { script, source, evictable } = self.scripts.remove(&digest)?;
        self.source_bytes -= source.len();
        if let Some(Evictable { last_use, bytes }) = evictable {
            self.by_last_use.remove(&last_use);
            self.evictable_bytes -= bytes;
        }
        Some(script)
    }

    /// The script whose source has this digest.
    #[inline]
    pub fn get(&self, digest: Digest) -> Option<&Script> {
        self.scripts.get(&digest).map(|cached| &cached.script)
    }

    /// The source that has this digest.
    pub fn source(&self, digest: Digest) -> Option<&[u8]> {
        self.scripts.get(&digest).map(|cached| &*cached.source)
    }

    /// Like [`get`](Self::get), and makes the script the last to be evicted.
    #[inline]
    pub fn touch(&mut self, digest: Digest) -> Option<&Script> {
        let cached = self.scripts.get_mut(&digest)?;
        if let Some(evictable) = &mut cached.evictable
            && evictable.last_use != self.uses
        {
            self.uses += 1;
            self.by_last_use.remove(&evictable.last_use);
            self.by_last_use.insert(self.uses, digest);
            evictable.last_use = self.uses;
        }
        Some(&cached.script)
    }

    /// Sets about how much the evictable scripts may take in all. It applies when the next one is
    /// added, which is kept whatever its size. By default there is no such limit.
    pub fn set_evictable_bytes_max(&mut self, bytes: usize) {
        self.evictable_bytes_max = bytes;
    }

    /// How many scripts have been evicted since the last call.
    pub fn take_evicted_count(&mut self) -> u64 {
        std::mem::take(&mut self.evicted_count)
    }

    /// How many scripts there are.
    pub fn len(&self) -> usize {
        self.scripts.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.scripts.is_empty()
    }

    /// Forgets every script, and starts a new interpreter.
    pub fn flush(&mut self) {
        let limit = self.interpreter.limit();
        let Self { evictable_bytes_max, evicted_count, .. } = *self;
        *self = Self { evictable_bytes_max, evicted_count, ..Self::new() };
        self.set_memory_limit(limit);
    }

    /// Sets what the interpreter may allocate, compiled scripts and garbage included.
    pub fn set_memory_limit(&mut self, bytes: usize) {
        self.interpreter.set_limit(bytes);
    }

    /// Takes a short step of collecting the garbage that scripts have left, and at the end gives its
    /// pages back to the system. Returns whether there is more to do. Call it in spare time: without
    /// it, garbage is collected only as further code runs.
    pub fn collect_some(&mut self) -> bool {
        self.interpreter.sweep_some()
    }

    /// What the interpreter has allocated.
    pub fn interpreter_bytes(&self) -> usize {
        self.interpreter.used_bytes()
    }

    /// About how much the cache takes outside the interpreter, with the sources.
    pub fn cache_bytes(&self) -> usize {
        // A B-tree's nodes are at least half full, and a name has two digits for each byte.
        let entries = self.len() * size_of::<(Digest, Cached)>()
            + self.by_last_use.len() * size_of::<(u64, Digest)>();
        self.source_bytes + 2 * entries + self.len() * (2 * size_of::<Digest>() + Script::BYTES)
    }
}
