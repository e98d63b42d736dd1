//! The hand-overs between the server's parts: what one part asks for, another does here.

mod cluster;
mod sentinel;
mod shutdown;
