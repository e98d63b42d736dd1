//! The scripts of `EVAL`, by the SHA-1 of their source.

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

/// The scripts that have been loaded, and the interpreter that they share.
pub struct ScriptCache {
    interpreter: Rc<Lua>,
    scripts: BTreeMap<Digest, Script>,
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
        Self { interpreter: Rc::new(new_interpreter(Purpose::Scripts)), scripts: BTreeMap::new() }
    }

    /// Compiles `source`, unless it is in the cache already.
    ///
    /// # Errors
    /// If its `#!` line is wrong, or it does not compile within the memory limit.
    pub fn load(&mut self, source: &[u8]) -> Result<Script, LoadError> {
        let digest = Digest::of(source);
        if let Some(script) = self.get(digest) {
            return Ok(script.clone());
        }
        let flags = ScriptFlags::declared_by(source)?;
        let code = split_shebang(source).map_or(source, |(_, code)| code);
        let function = compile(&self.interpreter, code, c"@user_script")
            .map_err(|message| refuse!("Error compiling script (new function): {}", &message))?;
        let script = Script::new(&self.interpreter, function, digest.to_string(), flags, false);
        self.scripts.insert(digest, script.clone());
        Ok(script)
    }

    /// The script whose source has this digest.
    #[inline]
    pub fn get(&self, digest: Digest) -> Option<&Script> {
        self.scripts.get(&digest)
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
        *self = Self::new();
        self.set_memory_limit(limit);
    }

    /// Sets what the interpreter may allocate, compiled scripts and garbage included.
    pub fn set_memory_limit(&mut self, bytes: usize) {
        self.interpreter.set_limit(bytes);
    }

    /// What the interpreter has allocated.
    pub fn interpreter_bytes(&self) -> usize {
        self.interpreter.used_bytes()
    }

    /// About how much the cache takes outside the interpreter. It keeps no source.
    pub fn cache_bytes(&self) -> usize {
        self.len() * (2 * size_of::<Digest>() + Script::BYTES)
    }
}
