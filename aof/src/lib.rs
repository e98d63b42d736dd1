//! The append-only log and its manifest.
