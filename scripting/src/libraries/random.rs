//! `math.random` on the generator of `lrand48`, so that a seed gives Redis's numbers everywhere.

use std::cell::Cell;

use crate::lua::{Fault, Index, Results, Stack};

/// The generator's 48 bits.
pub(crate) struct Random(Cell<u64>);

impl Default for Random {
    fn default() -> Self {
        Self(Cell::new(0x1234_abcd_330e))
    }
}

impl Random {
    /// A number from 0 up to 1.
    fn next(&self) -> f64 {
        let state = self.0.get().wrapping_mul(0x5_deec_e66d).wrapping_add(11) % (1 << 48);
        self.0.set(state);
        f64::from((state >> 17) as i32 % i32::MAX) / f64::from(i32::MAX)
    }
}

pub(super) fn replace_generator(lua: &mut Stack, math: Index) {
    lua.set_function(math, "random", random);
    lua.set_function(math, "randomseed", |lua| {
        let seed = u64::from(lua.integer_argument(1)? as u32);
        lua.run().random.0.set(seed << 16 | 0x330e);
        Ok(0)
    });
}

#[doc(alias = "redis_math_random")]
fn random(lua: &mut Stack) -> Results {
    let fraction = lua.run().random.next();
    let bound = |index| lua.integer_argument(index).map(|bound| f64::from(bound as i32));
    let (low, high) = match lua.argument_count() {
        0 => {
            lua.push_number(fraction);
            return Ok(1);
        }
        1 => (1.0, bound(1)?),
        2 => (bound(1)?, bound(2)?),
        _ => return Err(Fault::message("wrong number of arguments")),
    };
    if low > high {
        return Err(Fault::argument(lua.argument_count(), "interval is empty"));
    }
    lua.push_number((fraction * (high - low + 1.0)).floor() + low);
    Ok(1)
}
