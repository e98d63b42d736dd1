//! A Redis-compatible server.

mod config;
