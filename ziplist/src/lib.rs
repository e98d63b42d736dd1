//! The ziplist and the listpack: lists packed into one buffer.
