//! A hash table that rehashes incrementally and can be scanned with a cursor.
