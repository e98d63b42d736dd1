//! Redis's value types and their encodings.
