//! The crate without its `lua` feature. The types are there, so that a host needs no `cfg`, but
//! nothing can be loaded, and so no [`Script`] exists.
#![allow(missing_docs, reason = "each item is described where it is real")]

use std::convert::Infallible;
use std::marker::PhantomData;
use std::rc::Rc;

use resp::Reply;

use crate::{Digest, Host, Library, LoadError, RestorePolicy, ScriptFlags};

/// Keeps a type on its thread, as the real one is, so that turning the feature on breaks no program.
type Local = PhantomData<Rc<()>>;

#[derive(Debug, Clone)]
pub struct Script(Infallible, Local);

impl Script {
    pub fn name(&self) -> &str {
        match self.0 {}
    }

    pub fn flags(&self) -> Option<ScriptFlags> {
        match self.0 {}
    }

    pub fn is_function(&self) -> bool {
        match self.0 {}
    }

    pub fn run(
        &self,
        _: &mut dyn Host,
        _: &[impl AsRef<[u8]>],
        _: &[impl AsRef<[u8]>],
        _: &mut Reply,
    ) {
        match self.0 {}
    }
}

/// Declares a collection that stays empty.
macro_rules! empty {
    ($name:ident) => {
        #[derive(Debug, Default)]
        pub struct $name(Local);

        impl $name {
            pub fn new() -> Self {
                Self::default()
            }

            pub fn len(&self) -> usize {
                0
            }

            pub fn is_empty(&self) -> bool {
                true
            }

            pub fn flush(&mut self) {}

            pub fn set_memory_limit(&mut self, _: usize) {}

            pub fn collect_some(&mut self) -> bool {
                false
            }

            pub fn interpreter_bytes(&self) -> usize {
                0
            }

            pub fn cache_bytes(&self) -> usize {
                0
            }
        }
    };
}

empty!(ScriptCache);
empty!(Libraries);

impl ScriptCache {
    pub fn load(&mut self, _: &[u8]) -> Result<Script, LoadError> {
        Err(LoadError::no_lua())
    }

    pub fn load_evictable(&mut self, _: &[u8]) -> Result<Script, LoadError> {
        Err(LoadError::no_lua())
    }

    pub fn touch(&mut self, _: Digest) -> Option<&Script> {
        None
    }

    pub fn set_evictable_bytes_max(&mut self, _: usize) {}

    pub fn take_evicted_count(&mut self) -> u64 {
        0
    }

    pub fn source(&self, _: Digest) -> Option<&[u8]> {
        None
    }

    pub fn get(&self, _: Digest) -> Option<&Script> {
        None
    }
}

impl Libraries {
    pub fn load(&mut self, _: &mut dyn Host, _: &[u8]) -> Result<&Library, LoadError> {
        Err(LoadError::no_lua())
    }

    pub fn replace(&mut self, _: &mut dyn Host, _: &[u8]) -> Result<&Library, LoadError> {
        Err(LoadError::no_lua())
    }

    pub fn restore(
        &mut self,
        _: &mut dyn Host,
        codes: &[impl AsRef<[u8]>],
        _: RestorePolicy,
    ) -> Result<(), LoadError> {
        if codes.is_empty() { Ok(()) } else { Err(LoadError::no_lua()) }
    }

    pub fn delete(&mut self, _: &[u8]) -> bool {
        false
    }

    pub fn function(&self, _: &[u8]) -> Option<&Script> {
        None
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Library> {
        std::iter::empty()
    }

    pub fn function_count(&self) -> usize {
        0
    }
}
