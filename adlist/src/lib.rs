//! A doubly linked list with handles.
