//! Just enough of Redis's vector set to hold one vector, for comparing bytes with a real server's.

use std::io;

use object::frozen::Meter;
use object::module::{
    FrozenValue, LoadError, Loader, ModuleDigest, Origin, Saver, ValueType, WriteCommand,
};
use object::{Digest, Limits};

#[derive(Debug, Clone, Default, PartialEq)]
pub struct VectorSet {
    dimensions: u64,
    /// Settings and flags, which are kept as they came.
    settings: [u64; 2],
    element: Option<Element>,
}

#[derive(Debug, Clone, PartialEq)]
struct Element {
    name: Vec<u8>,
    vector: Vec<u8>,
    /// Its place in the graph, which is kept as it came.
    node: Vec<u64>,
}

impl ValueType for VectorSet {
    const NAME: &str = "vectorset";
    const ORIGIN: Origin = Origin::Module { encoding_version: 0 };
    const MAY_BE_EMPTY: bool = true;

    fn element_count(&self) -> usize {
        self.element.iter().len()
    }

    fn memory_usage(&self) -> usize {
        self.element.as_ref().map_or(0, |element| element.name.len() + element.vector.len())
    }

    fn free_effort(&self) -> usize {
        1
    }

    fn save(&self, saver: &mut dyn Saver) -> io::Result<()> {
        let [settings, flags] = self.settings;
        for number in [self.dimensions, self.element_count() as u64, settings, flags] {
            saver.unsigned(number)?;
        }
        let Some(element) = &self.element else { return Ok(()) };
        saver.string(&element.name)?;
        saver.string(&element.vector)?;
        saver.unsigned(element.node.len() as u64)?;
        element.node.iter().try_for_each(|&number| saver.unsigned(number))
    }

    fn load(loader: &mut dyn Loader, _: u16, _: &Limits) -> Result<Self, LoadError> {
        let (dimensions, count) = (loader.unsigned()?, loader.unsigned()?);
        let settings = [loader.unsigned()?, loader.unsigned()?];
        let element = match count {
            0 => None,
            1 => Some(Element {
                name: loader.string()?.to_vec(),
                vector: loader.string()?.to_vec(),
                node: (0..loader.unsigned()?)
                    .map(|_| loader.unsigned())
                    .collect::<Result<_, _>>()?,
            }),
            _ => return Err(LoadError::Unsupported("a set of several vectors".into())),
        };
        Ok(Self { dimensions, settings, element })
    }

    fn rewrite(&self, key: &[u8], write: &mut WriteCommand<'_>) -> io::Result<()> {
        let Some(element) = &self.element else { return Ok(()) };
        write(&[b"VADD", key, b"FP32", &element.vector, &element.name, b"NOQUANT"])
    }

    fn digest(&self, of_key: &mut Digest) {
        let mut digest = ModuleDigest::default();
        digest.add_integer(self.element_count() as i64);
        digest.add_integer(self.dimensions as i64);
        digest.end_sequence();
        if let Some(element) = &self.element {
            digest.add_string(&element.vector);
            digest.add_string(&element.name);
            digest.end_sequence();
        }
        of_key.add(digest);
    }

    fn outline(&self) -> String {
        "one vector".into()
    }

    fn draw(&self, _: usize) -> String {
        format!("{self:?}\n")
    }

    fn relocate(&mut self, _: u64, _: &mut dyn FnMut(*const u8) -> bool) -> u64 {
        0
    }

    fn freeze(&mut self, _: &Meter) -> Option<Box<dyn FrozenValue>> {
        None
    }
}
