//! Commands that save the data and rewrite the AOF.

use super::prelude::*;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("save", 1, save)
        .flags(flags!(NO_ASYNC_LOADING | ADMIN | NOSCRIPT | NO_MULTI))
        .docs("1.0.0", "", "Writes the dump, while all clients wait."),
    Row::new("bgsave", -1, bgsave)
        .flags(flags!(NO_ASYNC_LOADING | ADMIN | NOSCRIPT))
        .docs("1.0.0", "[SCHEDULE|CANCEL]", "Writes the dump in the background, or stops doing so."),
    Row::new("lastsave", 1, lastsave)
        .flags(flags!(LOADING | STALE | FAST)).acl(categories!(ADMIN | DANGEROUS))
        .tips("nondeterministic_output")
        .docs("1.0.0", "", "Returns the Unix time of the last good save."),
    Row::new("bgrewriteaof", 1, bgrewriteaof)
        .flags(flags!(NO_ASYNC_LOADING | ADMIN | NOSCRIPT))
        .docs("1.0.0", "", "Rewrites the AOF in the background."),
];

const ALREADY_SAVING: CommandError = CommandError::new("ERR Background save already in progress");
const SAVE_FAILED: CommandError = CommandError::new("ERR");

fn save(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    if server.persistence.is_saving() {
        return Err(ALREADY_SAVING);
    }
    server.with_persistence(|it| it.save()).map_err(|_| SAVE_FAILED)?;
    call.reply.ok();
    Ok(())
}

fn bgsave(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let may_wait = match &args[1..] {
        [] => false,
        [word] if word.is("schedule") => true,
        [word] if word.is("cancel") => return cancel_save(server, call),
        _ => return Err(CommandError::SYNTAX),
    };
    if server.persistence.is_saving() {
        return Err(ALREADY_SAVING);
    } else if server.persister().can_take_snapshot() {
        server.with_persistence(|it| it.save_in_background()).map_err(|_| SAVE_FAILED)?;
        call.reply.simple("Background saving started");
    } else if may_wait || server.nesting.is_command_nested() {
        server.persistence.schedule_save();
        call.reply.simple("Background saving scheduled");
    } else {
        return Err(err!(
            "Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE SCHEDULE in \
             order to schedule a BGSAVE whenever possible."
        ));
    }
    Ok(())
}

fn cancel_save(server: &mut Server, call: &mut Call) -> Outcome {
    if server.with_persistence(|it| it.cancel_save()) {
        call.reply.simple("Background saving cancelled");
    } else if server.persistence.unschedule_save() {
        call.reply.simple("Scheduled background saving cancelled");
    } else {
        return Err(err!("Background saving is currently not in progress or scheduled"));
    }
    Ok(())
}

fn lastsave(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    call.reply.integer(server.persistence.last_save_unix_seconds());
    Ok(())
}

fn bgrewriteaof(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    if server.persistence.is_rewriting() {
        return Err(err!("Background append only file rewriting already in progress"));
    } else if !server.persister().can_take_snapshot() {
        server.persistence.schedule_rewrite();
        call.reply.simple("Background append only file rewriting scheduled");
    } else if server.with_persistence(|it| it.rewrite_in_background()) {
        call.reply.simple("Background append only file rewriting started");
    } else {
        return Err(err!(
            "Can't execute an AOF background rewriting. Please check the server logs for more information."
        ));
    }
    Ok(())
}
