//! Listeners, links and their buffers.
