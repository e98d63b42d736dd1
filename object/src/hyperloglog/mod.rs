//! HyperLogLog: about how many distinct elements there have been, to 0.81%, in at most 12 KB.
//!
//! An element's hash picks one of 16,384 registers, which keeps the longest run of zero bits seen
//! in the rest of such a hash. A long run is rare, so it tells of many elements.
//!
//! The counter is a string, byte for byte as in Redis:
//!
//! ```text
//! "HYLL" | encoding: u8 | 3 unused | cached count: u64, little-endian | registers
//! ```
//!
//! The top bit of the cached count says that it is stale. The registers are run-length encoded
//! while most are zero, and six bits each after that. Since any client can overwrite the string,
//! nothing in it is trusted.
//!
//! ```
//! use kermes_object::{Limits, Sds};
//! use kermes_object::hyperloglog::HyperLogLog;
//!
//! let mut string = Sds::new();
//! let mut visitors = HyperLogLog::create(&mut string);
//! for name in ["ada", "bob", "ada"] {
//!     visitors.add(name.as_bytes(), &Limits::default()).unwrap();
//! }
//! assert_eq!(visitors.count(), Ok(2));
//! assert_eq!(string.len(), 24);
//! ```

mod dense;
mod estimate;
mod self_test;
mod sparse;

use std::ops::Range;

use sds::Sds;

use crate::Limits;
use crate::vector::with_widest_vectors;
pub use self_test::self_test;
pub use sparse::Run;

const INDEX_BITS: u32 = 14;
const REGISTER_COUNT: usize = 1 << INDEX_BITS;

const MAGIC: &[u8] = b"HYLL";
const ENCODING_AT: usize = 4;
const CACHE: Range<usize> = 8..16;
const HEADER_LEN: usize = 16;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
/// In the last byte of the cached count.
const STALE: u8 = 0x80;

/// Why a string cannot be used as a counter.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum Invalid {
    /// Its header or its length is not that of a counter.
    #[error("the string is not a HyperLogLog")]
    Header,
    /// Its runs do not add up to the number of registers.
    #[error("the runs of a sparse HyperLogLog are damaged")]
    Runs,
}

/// A counter in a string: `&[u8]` to read it, or `&mut Sds` to change it too.
#[doc(alias("hllhdr", "hllAdd", "hllCount"))]
#[derive(Debug, Clone)]
pub struct HyperLogLog<S>(S);

/// Registers a byte each, for the union of several counters.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Registers(Box<dense::Planes>);

impl Default for Registers {
    fn default() -> Self {
        Self(Box::new([[0; dense::GROUP_COUNT]; 4]))
    }
}

impl Registers {
    /// Registers that have seen nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Raises each register to that of `counter`, so that its elements are counted too.
    ///
    /// # Errors
    /// [`Invalid::Runs`] if the string has been damaged.
    pub fn merge(&mut self, counter: &HyperLogLog<impl AsRef<[u8]>>) -> Result<(), Invalid> {
        if counter.is_dense() {
            dense::raise_all(&mut self.0, counter.body());
            return Ok(());
        }
        sparse::walk(counter.body(), |first, run| {
            if run.value > 0 {
                (first..first + run.len).for_each(|index| self.raise(index, run.value));
            }
        })
    }

    /// The value of each register.
    pub fn values(&self) -> Vec<u8> {
        (0..REGISTER_COUNT).map(|index| self.get(index)).collect()
    }

    #[inline]
    fn get(&self, index: usize) -> u8 {
        self.0[index % 4][index / 4]
    }

    #[inline]
    fn raise(&mut self, index: usize, value: u8) {
        self.0[index % 4][index / 4] = value.max(self.get(index));
    }

    /// About how many distinct elements the merged counters have seen.
    pub fn count(&self) -> u64 {
        // Few values occur, so a pass of vector comparisons for each beats a scattered count.
        let (mut histogram, mut left) = ([0; 64], REGISTER_COUNT);
        for (value, count) in (0..).zip(&mut histogram) {
            if left > 0 {
                *count = self.count_equal(value);
                left -= *count;
            }
        }
        estimate::count(&histogram)
    }

    fn count_equal(&self, value: u8) -> usize {
        with_widest_vectors(
            #[inline(always)]
            || {
                let mut total = 0;
                // A lane sees 128 registers of a block, so its count fits a byte.
                for block in self.0.as_flattened().as_chunks::<{ 128 * 128 }>().0 {
                    let mut lanes = [0u8; 128];
                    for row in block.as_chunks::<128>().0 {
                        lanes.iter_mut().zip(row).for_each(|(n, &it)| *n += u8::from(it == value));
                    }
                    total += lanes.iter().map(|&count| usize::from(count)).sum::<usize>();
                }
                total
            },
        )
    }
}

impl<S: AsRef<[u8]>> HyperLogLog<S> {
    /// Checks the header of `string`. Runs are checked when they are read.
    ///
    /// # Errors
    /// [`Invalid::Header`] if it is some other string.
    pub fn open(string: S) -> Result<Self, Invalid> {
        let bytes = string.as_ref();
        let has_header = bytes.len() >= HEADER_LEN && bytes.starts_with(MAGIC);
        match has_header.then(|| (bytes[ENCODING_AT], bytes.len() - HEADER_LEN)) {
            Some((SPARSE, _) | (DENSE, dense::LEN)) => Ok(Self(string)),
            _ => Err(Invalid::Header),
        }
    }

    fn body(&self) -> &[u8] {
        &self.0.as_ref()[HEADER_LEN..]
    }

    /// Whether every register has its six bits.
    pub fn is_dense(&self) -> bool {
        self.0.as_ref()[ENCODING_AT] == DENSE
    }

    /// The runs of a sparse counter, as far as they can be read.
    pub fn runs(&self) -> Option<impl Iterator<Item = Run>> {
        (!self.is_dense()).then(|| sparse::runs(self.body()).map(|(_, run)| run))
    }

    /// The registers, unpacked.
    ///
    /// # Errors
    /// [`Invalid::Runs`] if the string has been damaged.
    pub fn registers(&self) -> Result<Registers, Invalid> {
        let mut registers = Registers::default();
        registers.merge(self)?;
        Ok(registers)
    }

    /// The last count, unless a register has changed since.
    pub fn cached_count(&self) -> Option<u64> {
        let cache: [u8; 8] = self.0.as_ref()[CACHE].try_into().ok()?;
        (cache[7] & STALE == 0).then(|| u64::from_le_bytes(cache))
    }
}

impl<'a> HyperLogLog<&'a mut Sds> {
    /// Makes `string` a counter that has seen nothing.
    pub fn create(string: &'a mut Sds) -> Self {
        string.clear();
        string.extend_from_slice(MAGIC);
        string.resize(HEADER_LEN, 0);
        string[ENCODING_AT] = SPARSE;
        string.extend_from_slice(&sparse::EMPTY);
        Self(string)
    }

    /// Counts `element`, and says whether a register changed.
    ///
    /// # Errors
    /// [`Invalid::Runs`] if the string has been damaged.
    pub fn add(&mut self, element: &[u8], limits: &Limits) -> Result<bool, Invalid> {
        let (index, value) = estimate::observe(element);
        self.raise(index, value, limits)
    }

    /// Counts the elements of `registers` too.
    ///
    /// # Errors
    /// [`Invalid::Runs`] if the string has been damaged.
    pub fn merge(&mut self, registers: &Registers, limits: &Limits) -> Result<(), Invalid> {
        self.forget_count();
        if self.is_dense() {
            let mut union = registers.clone();
            union.merge(self)?;
            dense::store(&mut self.0[HEADER_LEN..], &union.0);
            return Ok(());
        }
        // Each raise walks the runs, so those that would change nothing are left out.
        let own = self.registers().unwrap_or_default();
        let mut higher = Vec::new();
        for (plane, (theirs, ours)) in registers.0.iter().zip(&*own.0).enumerate() {
            let rows = theirs.as_chunks::<32>().0.iter().zip(ours.as_chunks::<32>().0).enumerate();
            for (row, (theirs, ours)) in rows.filter(|(_, (theirs, ours))| theirs != ours) {
                let columns = (0..32).filter(|&column| theirs[column] > ours[column]);
                higher.extend(columns.map(|column| (row * 32 + column) * 4 + plane));
            }
        }
        // The order decides how the runs are cut, and this one is Redis's.
        higher.sort_unstable();
        higher
            .into_iter()
            .try_for_each(|index| self.raise(index, registers.get(index), limits).map(drop))
    }

    /// Becomes a dense counter with just these registers.
    pub fn assign(&mut self, registers: &Registers) {
        if !self.is_dense() {
            let mut string = Sds::with_capacity(HEADER_LEN + dense::LEN);
            string.extend_from_slice(&self.0[..HEADER_LEN]);
            string[ENCODING_AT] = DENSE;
            string.resize(HEADER_LEN + dense::LEN, 0);
            *self.0 = string;
        }
        dense::store(&mut self.0[HEADER_LEN..], &registers.0);
        self.forget_count();
    }

    fn raise(&mut self, index: usize, value: u8, limits: &Limits) -> Result<bool, Invalid> {
        let mut is_raised = None;
        if !self.is_dense() {
            is_raised = sparse::raise(self.0, index, value, limits.hll_sparse_max_bytes)?;
        }
        let is_raised = match is_raised {
            Some(is_raised) => is_raised,
            None => {
                self.make_dense()?;
                dense::raise(&mut self.0[HEADER_LEN..], index, value)
            }
        };
        if is_raised {
            self.forget_count();
        }
        Ok(is_raised)
    }

    /// Converts a sparse counter, and says whether it was one.
    ///
    /// # Errors
    /// [`Invalid::Runs`] if the string has been damaged.
    pub fn make_dense(&mut self) -> Result<bool, Invalid> {
        if self.is_dense() {
            return Ok(false);
        }
        // The count is the same, so one that is cached stays good.
        let (registers, cache_end) = (self.registers()?, self.0[CACHE.end - 1]);
        self.assign(&registers);
        self.0[CACHE.end - 1] = cache_end;
        Ok(true)
    }

    /// Marks the cached count as stale, so that the next `PFCOUNT` works it out again.
    pub fn forget_count(&mut self) {
        self.0[CACHE.end - 1] |= STALE;
    }

    /// About how many distinct elements there have been. It is worked out afresh, and cached.
    ///
    /// # Errors
    /// [`Invalid::Runs`] if the string has been damaged.
    pub fn count(&mut self) -> Result<u64, Invalid> {
        let count = if self.is_dense() {
            self.registers()?.count()
        } else {
            let mut histogram = [0; 64];
            sparse::walk(self.body(), |_, run| histogram[usize::from(run.value)] += run.len)?;
            estimate::count(&histogram)
        };
        self.0[CACHE].copy_from_slice(&count.to_le_bytes());
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::collection::vec;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn both_encodings_agree_with_plain_registers(
            raises in vec((prop_oneof![0..24usize, 0..REGISTER_COUNT], prop_oneof![9 => 1..4u8, 1 => 1..34u8]), 0..200),
            hll_sparse_max_bytes in 0..400usize,
        ) {
            let limits = Limits { hll_sparse_max_bytes, ..Limits::default() };
            let (mut string, mut model) = (Sds::new(), Registers::default());
            let mut counter = HyperLogLog::create(&mut string);
            for (index, value) in raises {
                prop_assert_eq!(counter.raise(index, value, &limits), Ok(value > model.get(index)));
                model.raise(index, value);
            }
            prop_assert_eq!(counter.count(), Ok(model.count()));
            prop_assert!(counter.registers() == Ok(model));
        }

        #[test]
        fn a_merge_and_its_count_agree_with_plain_registers(
            raises in [0, 1].map(|_| vec((0..REGISTER_COUNT, 1..52u8), 0..300)),
            is_dense: bool,
            assigns: bool,
        ) {
            let (limits, mut model) = (Limits::default(), vec![0; REGISTER_COUNT]);
            let mut strings = [Sds::new(), Sds::new()];
            let [mut target, mut source] = strings.each_mut().map(HyperLogLog::create);
            for (counter, raises) in [&mut target, &mut source].into_iter().zip(raises) {
                for (index, value) in raises {
                    let value = if is_dense { value } else { value % 32 + 1 };
                    counter.raise(index, value, &limits).unwrap();
                    model[index] = value.max(model[index]);
                }
            }
            let mut union = source.registers().unwrap();
            if assigns {
                union.merge(&target).unwrap();
                target.assign(&union);
            } else {
                target.merge(&union, &limits).unwrap();
            }
            prop_assert!(target.registers().unwrap().values() == model);
            let mut histogram = [0; 64];
            model.iter().for_each(|&value| histogram[usize::from(value)] += 1);
            prop_assert_eq!(target.registers().unwrap().count(), estimate::count(&histogram));
        }

        #[test]
        fn damaged_runs_are_an_error(runs in vec(any::<u8>(), 0..40), element: [u8; 4]) {
            let mut string = Sds::new();
            HyperLogLog::create(&mut string);
            string.truncate(HEADER_LEN);
            string.extend_from_slice(&runs);
            let mut counter = HyperLogLog::open(&mut string).unwrap();
            prop_assume!(counter.runs().unwrap().map(|run| run.len).sum::<usize>() != REGISTER_COUNT);
            let _ = counter.add(&element, &Limits::default());
            prop_assert_eq!(counter.count(), Err(Invalid::Runs));
            prop_assert_eq!(counter.make_dense(), Err(Invalid::Runs));
        }
    }
}
