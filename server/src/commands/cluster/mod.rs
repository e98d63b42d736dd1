//! `CLUSTER`, and the commands by which a client says how it wants to be routed (book chapter 17).

use super::prelude::*;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Command] = &[
    Command::admin("asking", 1, disabled).flags(flags!(FAST)).acl(categories!(CONNECTION)).docs("3.0.0", "", "Lets the next command use a slot that this node is importing."),
    Command::admin("readonly", 1, disabled).flags(flags!(FAST | LOADING | STALE)).acl(categories!(CONNECTION)).docs("3.0.0", "", "Lets this connection read from a replica in a cluster."),
    Command::admin("readwrite", 1, disabled).flags(flags!(FAST | LOADING | STALE)).acl(categories!(CONNECTION)).docs("3.0.0", "", "Undoes READONLY."),
    Command::container("cluster", CLUSTER).docs("3.0.0", "", "Inspects and changes the cluster."),
];

#[rustfmt::skip]
const CLUSTER: &[Command] = &[
    Command::admin("cluster|addslots", -3, disabled).flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE)).docs("3.0.0", "slot:int...", "Takes slots that have no owner."),
    Command::admin("cluster|addslotsrange", -4, disabled).flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE)).docs("7.0.0", "<start-slot:int end-slot:int>...", "Takes ranges of slots that have no owner."),
    Command::admin("cluster|bumpepoch", 2, disabled).flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE)).tips("nondeterministic_output").docs("3.0.0", "", "Takes a config epoch above all others, without a vote."),
    Command::admin("cluster|count-failure-reports", 3, disabled).flags(flags!(ADMIN | STALE)).tips("nondeterministic_output").docs("3.0.0", "node-id", "Returns how many primaries have lately missed a node."),
    Command::admin("cluster|countkeysinslot", 3, disabled).flags(flags!(STALE)).docs("3.0.0", "slot:int", "Returns the number of this node's keys in a slot."),
    Command::admin("cluster|delslots", -3, disabled).flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE)).docs("3.0.0", "slot:int...", "Forgets who owns some slots."),
    Command::admin("cluster|delslotsrange", -4, disabled).flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE)).docs("7.0.0", "<start-slot:int end-slot:int>...", "Forgets who owns ranges of slots."),
    Command::admin("cluster|failover", -2, disabled).flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE)).docs("3.0.0", "[FORCE|TAKEOVER]", "Makes this replica take its primary's place."),
    Command::admin("cluster|flushslots", 2, disabled).flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE)).docs("3.0.0", "", "Gives up all slots of an empty node."),
    Command::admin("cluster|forget", 3, disabled).flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE)).docs("3.0.0", "node-id", "Removes a node from the cluster."),
    Command::admin("cluster|getkeysinslot", 4, disabled).flags(flags!(STALE)).tips("nondeterministic_output").docs("3.0.0", "slot:int count:int", "Returns some of this node's keys in a slot."),
    Command::admin("cluster|info", 2, disabled).flags(flags!(STALE)).tips("nondeterministic_output").docs("3.0.0", "", "Returns the cluster's health and the counts of bus messages."),
    Command::admin("cluster|keyslot", 3, disabled).flags(flags!(STALE)).docs("3.0.0", "key", "Returns the slot of a key."),
    Command::admin("cluster|links", 2, disabled).flags(flags!(STALE)).tips("nondeterministic_output").docs("7.0.0", "", "Describes the bus connections."),
    Command::admin("cluster|meet", -4, disabled).flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE)).docs("3.0.0", "ip port:int [cluster-bus-port:int]", "Joins the node at an address, and all that it knows."),
    Command::admin("cluster|myid", 2, disabled).flags(flags!(STALE)).docs("3.0.0", "", "Returns this node's id."),
    Command::admin("cluster|myshardid", 2, disabled).flags(flags!(STALE)).tips("nondeterministic_output").docs("7.2.0", "", "Returns the id of this node's shard."),
    Command::admin("cluster|nodes", 2, disabled).flags(flags!(STALE)).tips("nondeterministic_output").docs("3.0.0", "", "Returns a line for each known node."),
    Command::admin("cluster|replicas", 3, disabled).flags(flags!(ADMIN | STALE)).tips("nondeterministic_output").docs("5.0.0", "node-id", "Returns a line for each replica of a node."),
    Command::admin("cluster|replicate", 3, disabled).flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE)).docs("3.0.0", "node-id", "Becomes a replica of a node."),
    Command::admin("cluster|reset", -2, disabled).flags(flags!(ADMIN | STALE | NOSCRIPT)).docs("3.0.0", "[HARD|SOFT]", "Forgets all other nodes and all slots; HARD also takes a new id."),
    Command::admin("cluster|saveconfig", 2, disabled).flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE)).docs("3.0.0", "", "Writes the node's view of the cluster to its file."),
    Command::admin("cluster|set-config-epoch", 3, disabled).flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE)).docs("3.0.0", "config-epoch:int", "Sets the config epoch of a new node."),
    Command::admin("cluster|setslot", -4, disabled).flags(flags!(NO_ASYNC_LOADING | ADMIN | STALE)).docs("3.0.0", "slot:int <IMPORTING node-id|MIGRATING node-id|NODE node-id|STABLE>", "Starts, ends or abandons the move of a slot."),
    Command::admin("cluster|shards", 2, disabled).flags(flags!(LOADING | STALE)).tips("nondeterministic_output").docs("7.0.0", "", "Returns each shard's slots and nodes."),
    Command::admin("cluster|slaves", 3, disabled).flags(flags!(ADMIN | STALE)).tips("nondeterministic_output").docs("3.0.0", "node-id", "The old name of CLUSTER REPLICAS."),
    Command::admin("cluster|slots", 2, disabled).flags(flags!(LOADING | STALE)).tips("nondeterministic_output").docs("3.0.0", "", "Returns each range of slots with the nodes that serve it."),
    Command::help("cluster|help", "5.0.0"),
];

fn disabled(_: &mut Server, _: &mut Call, _: &[Arg]) -> Outcome {
    Err(err!("This instance has cluster support disabled"))
}
