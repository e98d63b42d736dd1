//! The count of the memory that only frozen values keep alive.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Counts the bytes that writes have set aside for frozen values, and those of the values that were
/// dropped while frozen. Its clones share one count.
#[derive(Debug, Clone, Default)]
pub struct Meter(Arc<AtomicUsize>);

impl Meter {
    /// About how many bytes that is now.
    pub fn bytes(&self) -> usize {
        self.0.load(Relaxed)
    }
}

/// The bytes that one holder has added to a [`Meter`]. Dropping it takes them off again.
#[derive(Debug)]
pub struct Charge {
    meter: Meter,
    bytes: usize,
}

impl Charge {
    /// A charge of no bytes on `meter`.
    pub fn new(meter: &Meter) -> Self {
        Self { meter: meter.clone(), bytes: 0 }
    }

    /// Counts `bytes` more.
    pub fn add(&mut self, bytes: usize) {
        self.bytes += bytes;
        self.meter.0.fetch_add(bytes, Relaxed);
    }

    /// Counts `bytes` fewer. They must have been added to this charge.
    pub fn subtract(&mut self, bytes: usize) {
        self.bytes -= bytes;
        self.meter.0.fetch_sub(bytes, Relaxed);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.subtract(self.bytes);
    }
}
