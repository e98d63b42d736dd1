//! Libraries of named functions, as `FUNCTION` manages them.

mod loading;

use std::collections::BTreeMap;
use std::fmt;
use std::rc::Rc;

pub(crate) use loading::Registrations;
use loading::{Loader, Metadata};

use crate::error::refuse;
use crate::{Function, Host, Library, LoadError, RestorePolicy, Script};

/// Libraries by their names, and functions by theirs in lower case: `FCALL` ignores case.
#[derive(Default, Clone)]
struct Catalogue {
    libraries: BTreeMap<Vec<u8>, Rc<Library>>,
    functions: BTreeMap<Vec<u8>, Script>,
}

fn key_of(function: &Function) -> Vec<u8> {
    function.script.name().as_bytes().to_ascii_lowercase()
}

impl Catalogue {
    fn remove(&mut self, name: &[u8]) -> Option<Rc<Library>> {
        let library = self.libraries.remove(name)?;
        for function in &library.functions {
            self.functions.remove(&key_of(function));
        }
        Some(library)
    }

    /// Adds a library whose name is not in use. It fails if the name of one of its functions is in
    /// use.
    fn insert(&mut self, library: Rc<Library>) -> Result<(), LoadError> {
        let mut functions = library.functions.iter();
        if let Some(taken) =
            functions.find(|function| self.functions.contains_key(&key_of(function)))
        {
            return Err(refuse!("Function {} already exists", taken.script.name().as_bytes()));
        }
        self.functions.extend(
            library.functions.iter().map(|function| (key_of(function), function.script.clone())),
        );
        self.libraries.insert(library.name.clone().into(), library);
        Ok(())
    }

    fn load(
        &mut self,
        loader: &Loader,
        host: &mut dyn Host,
        code: &[u8],
        replace: bool,
    ) -> Result<&Library, LoadError> {
        let metadata = Metadata::parse(code)?;
        let name = metadata.name.clone().into_bytes();
        if !replace && self.libraries.contains_key(&name) {
            return Err(refuse!("Library '{}' already exists", &name));
        }
        let functions = loader.register_functions(host, metadata.body)?;
        let old = self.remove(&name);
        if let Err(error) =
            self.insert(Rc::new(Library { name: metadata.name, code: code.to_vec(), functions }))
        {
            old.map(|old| self.insert(old)).transpose()?;
            return Err(error);
        }
        Ok(&self.libraries[&name])
    }
}

/// The libraries that have been loaded, and the interpreter that they share. A change that fails
/// leaves them as they were.
#[doc(alias = "functionsLibCtx")]
pub struct Libraries {
    loader: Loader,
    catalogue: Catalogue,
}

impl fmt::Debug for Libraries {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter().map(Library::name)).finish()
    }
}

impl Default for Libraries {
    fn default() -> Self {
        Self::new()
    }
}

impl Libraries {
    /// No libraries yet, and an interpreter that may take 2 GiB.
    pub fn new() -> Self {
        Self { loader: Loader::new(), catalogue: Catalogue::default() }
    }

    /// Runs a library's `code`, which registers its functions. It can log, and be stopped, but can
    /// call no command.
    ///
    /// # Errors
    /// If the code fails or registers nothing, or its name or that of a function is taken.
    pub fn load(&mut self, host: &mut dyn Host, code: &[u8]) -> Result<&Library, LoadError> {
        self.catalogue.load(&self.loader, host, code, false)
    }

    /// Like [`load`](Self::load), and takes the place of any library with the same name.
    ///
    /// # Errors
    /// If the code fails or registers nothing, or another library has one of its functions.
    pub fn replace(&mut self, host: &mut dyn Host, code: &[u8]) -> Result<&Library, LoadError> {
        self.catalogue.load(&self.loader, host, code, true)
    }

    /// Loads all of `codes`, or none.
    ///
    /// # Errors
    /// If one does not load, or a name is taken by a library that stays.
    pub fn restore(
        &mut self,
        host: &mut dyn Host,
        codes: &[impl AsRef<[u8]>],
        policy: RestorePolicy,
    ) -> Result<(), LoadError> {
        let mut restored = Catalogue::default();
        for code in codes {
            restored.load(&self.loader, host, code.as_ref(), false)?;
        }
        let mut joined = if policy == RestorePolicy::Flush {
            Catalogue::default()
        } else {
            self.catalogue.clone()
        };
        for name in restored.libraries.keys() {
            if joined.remove(name).is_some() && policy == RestorePolicy::Append {
                return Err(refuse!("Library {} already exists", name));
            }
        }
        restored.libraries.into_values().try_for_each(|library| joined.insert(library))?;
        self.catalogue = joined;
        Ok(())
    }

    /// Deletes a library, and returns whether there was one.
    pub fn delete(&mut self, name: &[u8]) -> bool {
        self.catalogue.remove(name).is_some()
    }

    /// Deletes every library, and starts a new interpreter.
    pub fn flush(&mut self) {
        let limit = self.loader.interpreter.limit();
        *self = Self::new();
        self.set_memory_limit(limit);
    }

    /// The function called `name`, in any case.
    #[inline]
    pub fn function(&self, name: &[u8]) -> Option<&Script> {
        let functions = &self.catalogue.functions;
        let mut short = [0; 64];
        let Some(lower) = short.get_mut(..name.len()) else {
            return functions.get(&name.to_ascii_lowercase());
        };
        lower.copy_from_slice(name);
        lower.make_ascii_lowercase();
        functions.get(&*lower)
    }

    /// The libraries, by name.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Library> {
        self.catalogue.libraries.values().map(|library| &**library)
    }

    /// How many libraries there are.
    pub fn len(&self) -> usize {
        self.catalogue.libraries.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.catalogue.libraries.is_empty()
    }

    /// How many functions they have in all.
    pub fn function_count(&self) -> usize {
        self.catalogue.functions.len()
    }

    /// Sets what the interpreter may allocate, compiled functions and garbage included.
    pub fn set_memory_limit(&mut self, bytes: usize) {
        self.loader.interpreter.set_limit(bytes);
    }

    /// Takes a short step of collecting the garbage that functions have left, and at the end gives its
    /// pages back to the system. Returns whether there is more to do. Call it in spare time: without
    /// it, garbage is collected only as further code runs.
    pub fn collect_some(&mut self) -> bool {
        self.loader.interpreter.sweep_some()
    }

    /// What the interpreter has allocated.
    pub fn interpreter_bytes(&self) -> usize {
        self.loader.interpreter.used_bytes()
    }

    /// About how much the libraries take outside the interpreter.
    pub fn cache_bytes(&self) -> usize {
        let sources: usize =
            self.iter().map(|library| size_of::<Library>() + library.code.len()).sum();
        sources + self.function_count() * (size_of::<Function>() + Script::BYTES)
    }
}
