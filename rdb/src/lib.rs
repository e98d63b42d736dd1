//! Read and write Redis dump files.
