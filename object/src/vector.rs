//! Choosing vector instructions at run time.
//!
//! A loop is written once, in plain Rust, and the compiler makes a copy of it for each kind of
//! processor. So one binary runs everywhere, and no copy can disagree with another. On ARM the
//! plain copy has vectors already, since every 64-bit ARM processor does.

/// Runs `work`, which must be `#[inline(always)]`, with AVX2 if this processor has it.
#[inline]
#[allow(unsafe_code)]
pub(crate) fn with_widest_vectors<R>(work: impl FnOnce() -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("popcnt") {
        #[target_feature(enable = "avx2,popcnt")]
        fn with_avx2<R>(work: impl FnOnce() -> R) -> R {
            work()
        }
        // SAFETY: the processor has just been found to have both features that it enables.
        return unsafe { with_avx2(work) };
    }
    work()
}
