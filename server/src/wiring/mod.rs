//! The hand-overs between the server's parts: what one part asks for, another does here.

mod cluster;
mod full_sync;
mod importing;
mod loading;
mod peers;
mod persistence;
mod replication;
mod sentinel;
mod shutdown;
mod slot_migration;

pub(crate) use self::importing::{
    delete_unconfirmed_keys, end_arrival, give_up_arrival, import_key, join_arrival,
    may_join_arrival,
};
pub(crate) use self::persistence::{PersistenceHost, new_persistence};
pub(crate) use self::slot_migration::{do_migration_work, interrupt_migrations};
