//! The keyspace: entries, deadlines, eviction and the record of changes.
