//! The subcommands of `DEBUG` that load the data again, as a restart would.

use std::time::Duration;

use persistence::Duplicates;

use super::switch;
use crate::commands::prelude::*;

pub(super) fn reload(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let options = &args[2..];
    let has = |option| options.iter().any(|word| word.is(option));
    if !options.iter().all(|word| word.is("merge") || word.is("noflush") || word.is("nosave")) {
        return Err(err!("DEBUG RELOAD only supports the MERGE, NOFLUSH and NOSAVE options."));
    } else if server.persistence.is_loading() || server.persistence.is_loading_aside() {
        return Err(CommandError::LOADING);
    }
    if !has("nosave") {
        server.with_persistence(|it| it.save()).map_err(|_| CommandError::new("ERR"))?;
    }
    if !has("noflush") {
        server.discard_data(false);
    }
    let duplicates = if has("merge") { Duplicates::Replace } else { Duplicates::Refuse };
    let loaded = server.load_dump_file(duplicates);
    conclude(server, call, "RDB dump", loaded)
}

pub(super) fn loadaof(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    if server.persistence.is_loading() || server.persistence.is_loading_aside() {
        return Err(CommandError::LOADING);
    }
    let loaded = server.reload_aof();
    conclude(server, call, "AOF files", loaded)
}

fn conclude(server: &Server, call: &mut Call, source: &str, loaded: anyhow::Result<()>) -> Outcome {
    call.verdict.propagate = datatypes::Propagate::Never;
    if let Err(error) = loaded {
        server.log.warning(format_args!("{error:#}"));
        return Err(err!("Error trying to load the {source}, check server logs."));
    }
    server.log.notice(format_args!("DB reloaded from the {source} by DEBUG"));
    call.reply.ok();
    Ok(())
}

pub(super) fn aof_flush_sleep(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    server.persistence.delay_aof_flushes(Duration::from_micros(args[2].count()? as u64));
    call.reply.ok();
    Ok(())
}

pub(super) fn set_skip_checksum_validation(
    server: &mut Server,
    call: &mut Call,
    args: &[Arg],
) -> Outcome {
    switch(call, args, |is_on| server.data_settings.skips_checksums = is_on)
}
