//! An ordered set with ranks.
