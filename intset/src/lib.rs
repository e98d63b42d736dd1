//! A sorted set of integers in one flat buffer.
