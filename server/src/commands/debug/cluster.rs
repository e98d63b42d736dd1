//! The `DEBUG` subcommands that inspect or disturb the cluster.

use cluster::Direction::{From, To};

use crate::commands::prelude::*;

pub(super) fn drop_packets(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let kind = u16::try_from(args[2].integer()?).ok();
    server.cluster_machine()?.ignore_messages(kind);
    call.reply.ok();
    Ok(())
}

pub(super) fn clusterlink(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    if !args[2].is("kill") {
        return Err(CommandError::bad_subcommand(args));
    }
    let directions = args[3].one_of(&[("to", &[To][..]), ("from", &[From]), ("all", &[To, From])]);
    for &direction in directions.ok_or_else(|| err!("Unknown direction {}", args[3]))? {
        server
            .with_cluster(|machine| machine.cut_link(&args[4], direction))?
            .map_err(CommandError::from_display)?;
    }
    call.reply.ok();
    Ok(())
}

pub(super) fn slotmigration(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let (machine, prevents) = (server.cluster_machine()?, args[3].integer()? != 0);
    if args[2].is("prevent-pause") {
        machine.prevent_migration_pause(prevents);
    } else if args[2].is("prevent-failover") {
        machine.prevent_migration_takeover(prevents);
    } else {
        return Err(CommandError::bad_subcommand(args));
    }
    call.reply.ok();
    Ok(())
}

pub(super) fn internal_secret(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    call.reply.integer(server.cluster_machine()?.password_fingerprint().into());
    Ok(())
}
