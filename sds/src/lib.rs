//! A byte string and a key-value cell, each one allocation behind one thin pointer.
