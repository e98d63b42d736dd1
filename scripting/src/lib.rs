//! Lua scripts and functions in a sandbox.
