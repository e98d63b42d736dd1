//! How long a command's calls took, to within a percent.
//!
//! Every call is recorded, so this is one shift and one increment, and it grows only as far as the
//! slowest call.

/// Each doubling of time is cut into `1 << PRECISION` buckets.
const PRECISION: u32 = 7;
const LONGEST_NS: u64 = 1_000_000_000;

/// Counts of durations. Those above a second count as a second.
#[derive(Debug, Clone, Default)]
pub struct Histogram(Vec<u64>);

#[inline]
fn bucket_of(nanoseconds: u64) -> usize {
    let shift = (nanoseconds | 1 << PRECISION).ilog2() - PRECISION;
    (((shift as u64) << PRECISION) + (nanoseconds >> shift)) as usize
}

fn longest_in(bucket: usize) -> u64 {
    let shift = (bucket >> PRECISION).saturating_sub(1);
    (((bucket - (shift << PRECISION)) as u64 + 1) << shift) - 1
}

impl Histogram {
    /// Counts one call.
    #[inline]
    pub fn record(&mut self, nanoseconds: u64) {
        let bucket = bucket_of(nanoseconds.min(LONGEST_NS));
        if bucket >= self.0.len() {
            self.0.resize(bucket + 1, 0);
        }
        self.0[bucket] += 1;
    }

    /// Whether no call has been counted.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// How many have been.
    pub fn calls(&self) -> u64 {
        self.0.iter().sum()
    }

    /// The nanoseconds within which `percent` of the calls ended.
    pub fn percentile(&self, percent: f64) -> u64 {
        let (wanted, mut seen) = ((percent / 100.0 * self.calls() as f64).round().max(1.0), 0);
        let bucket = self.0.iter().position(|calls| {
            seen += calls;
            seen as f64 >= wanted
        });
        bucket.map_or(0, longest_in)
    }

    /// Limits in nanoseconds that double from a microsecond on, each with the calls within it.
    pub fn doublings(&self) -> impl Iterator<Item = (u64, u64)> {
        (10..=LONGEST_NS.ilog2() + 1)
            .map(|power| bucket_of(1 << power))
            .map(|bucket| (longest_in(bucket), self.0.iter().take(bucket + 1).sum()))
    }

    /// Those of the doublings at which the count rises.
    pub fn cumulative(&self) -> Vec<(u64, u64)> {
        let mut steps: Vec<_> = self.doublings().filter(|&(_, calls)| calls > 0).collect();
        steps.dedup_by_key(|(_, calls)| *calls);
        steps
    }
}
