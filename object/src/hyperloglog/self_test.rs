//! What `PFSELFTEST` checks on the machine that it runs on.

use sds::Sds;

use super::{HyperLogLog, Invalid, REGISTER_COUNT, Registers};
use crate::Limits;

const PACKING_ROUNDS: usize = 100;
const ELEMENTS: u64 = 1_000_000;
/// Six standard errors, so that chance alone does not fail the test.
const RELATIVE_ERROR_MAX: f64 = 6.0 * 0.0081;

/// Checks that registers survive packing, that the two encodings agree, and that counts are as
/// close as promised, as `PFSELFTEST` does. `below(n)` must give a random number from 0 to `n - 1`.
///
/// # Errors
/// A text that says which check failed.
pub fn self_test(mut below: impl FnMut(usize) -> usize, limits: &Limits) -> Result<(), String> {
    let problem = match check_packing(&mut below, limits) {
        Ok(None) => check_counts(below(usize::MAX) as u64, limits),
        problem => problem,
    };
    problem.map_err(|invalid| invalid.to_string())?.map_or(Ok(()), Err)
}

fn check_packing(
    mut below: impl FnMut(usize) -> usize,
    limits: &Limits,
) -> Result<Option<String>, Invalid> {
    for _ in 0..PACKING_ROUNDS {
        let mut registers = Registers::new();
        (0..REGISTER_COUNT).for_each(|index| registers.raise(index, below(64) as u8));
        let mut string = Sds::new();
        let mut counter = HyperLogLog::create(&mut string);
        counter.make_dense()?;
        counter.merge(&registers, limits)?;
        if counter.registers()? != registers {
            return Ok(Some("registers change when they are packed".into()));
        }
    }
    Ok(None)
}

fn check_counts(salt: u64, limits: &Limits) -> Result<Option<String>, Invalid> {
    let (mut first, mut second) = (Sds::new(), Sds::new());
    let (mut sparse, mut dense) =
        (HyperLogLog::create(&mut first), HyperLogLog::create(&mut second));
    dense.make_dense()?;
    for added in 1..=ELEMENTS {
        let element = (added ^ salt).to_le_bytes();
        sparse.add(&element, limits)?;
        dense.add(&element, limits)?;
        if added != 10u64.pow(added.ilog10()) {
            continue;
        }
        let (count, other) = (dense.count()?, sparse.count()?);
        // Even a few elements now and then share a register.
        let error_max = 2.0 + added as f64 * RELATIVE_ERROR_MAX;
        if count != other || count.abs_diff(added) as f64 > error_max {
            return Ok(Some(format!("{added} elements count as {count} dense and {other} sparse")));
        }
    }
    Ok(None)
}
