//! The decimal digits of a double, by Grisu2 (Florian Loitsch, *Printing Floating-Point Numbers
//! Quickly and Accurately with Integers*, 2010).
//!
//! Rust prints the shortest digits that read back as the same double. Grisu2's read back too, but
//! now and then they are longer or end differently (`1e23` is `9.999999999999999e22`). Redis uses
//! Grisu2 and clients compare its text, so we must as well.

/// The number `digits × 10^exponent`.
pub(super) struct Decimal {
    pub(super) digits: u64,
    pub(super) exponent: i32,
}

/// The number `mantissa × 2^exponent`, with the mantissa's top bit set.
#[derive(Clone, Copy)]
struct Binary {
    mantissa: u64,
    exponent: i32,
}

const LOWEST_POWER: i32 = -348;
const POWER_STEP: i32 = 8;

/// Every eighth power of ten, from `10^LOWEST_POWER` up.
static POWERS_OF_TEN: [Binary; 87] = {
    let mut table = [Binary { mantissa: 0, exponent: 0 }; 87];
    let mut index = 0;
    while index < table.len() {
        table[index] = power_of_ten(LOWEST_POWER + POWER_STEP * index as i32);
        index += 1;
    }
    table
};

/// Works in 124 bits, so that the error of a few hundred steps stays far below the 64 that are kept.
const fn power_of_ten(mut power: i32) -> Binary {
    let (mut wide, mut exponent) = (1u128 << 123, -123);
    while power != 0 {
        wide = if power > 0 { wide * 10 } else { (wide << 4) / 10 };
        let excess = 4 - wide.leading_zeros();
        wide >>= excess;
        exponent += excess as i32 - if power > 0 { 0 } else { 4 };
        power -= power.signum();
    }
    Binary { mantissa: ((wide + (1 << 59)) >> 60) as u64, exponent: exponent + 60 }
}

/// The digits of a finite number above zero.
pub(super) fn decimal_of(number: f64) -> Decimal {
    const IMPLIED_BIT: u64 = 1 << 52;
    let (field, fraction) = ((number.to_bits() >> 52) as i32, number.to_bits() % IMPLIED_BIT);
    let mantissa = if field == 0 { fraction } else { fraction | IMPLIED_BIT };

    // Any text between the midpoints to the two neighbouring doubles reads back as `number`. In
    // quarters of a step, since the neighbour below a power of two is half as far away.
    let quarters = mantissa * 4;
    let (below, above) = (quarters - if mantissa == IMPLIED_BIT { 1 } else { 2 }, quarters + 2);
    let shift = above.leading_zeros();
    let exponent = field.max(1) - 1075 - 2 - shift as i32;

    // Scale by the first power of ten that leaves at most 60 bits after the binary point, so that
    // a fraction can be multiplied by ten without overflow.
    let fraction_bits = |power: &Binary| -(exponent + power.exponent + 64);
    // Eight more powers of ten are 26.6 more bits, which makes this right or a little too low.
    let mut index = ((fraction_bits(&POWERS_OF_TEN[0]) - 60) * 10 / 266) as usize;
    while fraction_bits(&POWERS_OF_TEN[index]) > 60 {
        index += 1;
    }
    debug_assert_eq!(index, POWERS_OF_TEN.partition_point(|power| fraction_bits(power) > 60));
    let power = POWERS_OF_TEN[index];
    let scale = |value: u64| {
        ((u128::from(value << shift) * u128::from(power.mantissa) + (1 << 63)) >> 64) as u64
    };
    // Scaling rounds, so each end of the interval gives up one unit.
    let (low, high) = (scale(below) + 1, scale(above) - 1);
    let mut decimal = cut(high, high - low, high - scale(quarters), fraction_bits(&power) as u32);
    decimal.exponent -= LOWEST_POWER + POWER_STEP * index as i32;
    decimal
}

/// Takes digits from the fixed-point number `high` until what is left over is within `width`.
/// The true value lies `target` below `high`.
fn cut(high: u64, mut width: u64, mut target: u64, fraction_bits: u32) -> Decimal {
    let one = 1 << fraction_bits;
    let (mut digits, mut left_over) = (high >> fraction_bits, high % one);
    let (mut exponent, mut step) = (0, one);
    if left_over <= width {
        // The whole part is enough, and perhaps more than enough.
        while digits >= 10 && left_over + digits % 10 * step <= width {
            left_over += digits % 10 * step;
            (digits, step, exponent) = (digits / 10, step * 10, exponent + 1);
        }
    } else {
        // If more is left over than the width after four digits, it was after each of them.
        while let wide = u128::from(left_over) * 10_000
            && wide as u64 % one / 10_000 >= width
        {
            (left_over, width, target) = (wide as u64 % one, width * 10_000, target * 10_000);
            (digits, exponent) = (digits * 10_000 + (wide >> fraction_bits) as u64, exponent - 4);
        }
        while left_over >= width {
            (left_over, width, target) = (left_over * 10, width * 10, target * 10);
            digits = digits * 10 + (left_over >> fraction_bits);
            left_over %= one;
            exponent -= 1;
        }
    }
    // Lower the last digit while that stays in the interval and comes closer to the true value.
    while width - left_over >= step
        && target.abs_diff(left_over + step) < target.abs_diff(left_over)
    {
        digits -= 1;
        left_over += step;
    }
    Decimal { digits, exponent }
}

/// Divides by `2^shift`, rounding a tie to the even neighbour as `printf` does. `shift` is not 0.
pub(super) fn shift_right_to_even(value: u128, shift: u32) -> u128 {
    let Some(quotient) = value.checked_shr(shift) else { return 0 };
    let (remainder, half) = (value - (quotient << shift), 1 << (shift - 1));
    quotient + u128::from(remainder > half || (remainder == half && quotient % 2 == 1))
}
