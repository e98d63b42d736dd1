//! Running data commands on a keyspace, without a server.

use command::{Action, Arg, CommandError, CommandRef, CommandTable, Outcome, err, write_help};
use db::Keyspace;
use object::Limits;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use resp::{Frame, Reply};

use crate::{
    Caller, Context, Effects, FAMILIES, Handler, Propagate, Propagation, Settings, Targets, Verdict,
};

/// Runs the data commands for one caller, who may do anything and never blocks. A blocking command that
/// finds nothing answers at once, as it does inside a transaction.
///
/// The keyspace stays with its owner, who [sets its time](Keyspace::set_now_ms) and may
/// [take its record of changes](Keyspace::take_changes).
#[derive(Debug)]
pub struct Executor {
    /// The sizes up to which values have their compact encodings.
    pub limits: Limits,
    /// The other settings. The number of databases is taken from the keyspace.
    pub settings: Settings,
    /// The effects of the commands, once [somebody listens](Propagation::set_listening). The deletions
    /// of expired keys are not among them: they are in the keyspace's record.
    pub propagation: Propagation,
    /// The number of the database that commands run on.
    pub selected_db: usize,
    table: CommandTable,
    actions: Vec<Action<Handler>>,
    rng: SmallRng,
}

impl Executor {
    /// One with Redis's default settings. `seed` decides the choices of `SPOP` and the like.
    pub fn new(seed: u64) -> Self {
        let (mut table, mut actions) = (CommandTable::default(), Vec::new());
        for &(family, rows) in FAMILIES {
            actions.extend(table.add_family(family, rows, |_| true));
        }
        Self {
            limits: Limits::default(),
            settings: Settings::default(),
            propagation: Propagation::default(),
            selected_db: 0,
            table,
            actions,
            rng: SmallRng::seed_from_u64(seed),
        }
    }

    /// The commands that it knows.
    pub fn commands(&self) -> &CommandTable {
        &self.table
    }

    /// Runs a request, and returns the reply that a RESP2 client would read. That may be an error.
    pub fn call(&mut self, keyspace: &mut Keyspace, request: &[impl AsRef<[u8]>]) -> Frame {
        let mut reply = Reply::new();
        self.write_reply(keyspace, request, &mut reply);
        let parsed = Frame::parse(reply.contiguous()).ok().flatten();
        parsed.expect("a command that cannot block writes a whole reply").0
    }

    /// Runs a request, and adds its reply to `reply`, in the protocol of that.
    pub fn write_reply(
        &mut self,
        keyspace: &mut Keyspace,
        request: &[impl AsRef<[u8]>],
        reply: &mut Reply,
    ) {
        let args: Vec<_> = request.iter().map(|word| Arg::new(word.as_ref())).collect();
        let start = reply.mark();
        if let Err(error) = self.dispatch(keyspace, &args, reply) {
            reply.truncate(start);
            reply.error(error.text());
        }
    }

    fn dispatch(
        &mut self,
        keyspace: &mut Keyspace,
        args: &[Arg<'_>],
        reply: &mut Reply,
    ) -> Outcome {
        if args.is_empty() {
            return Err(err!("the request is empty"));
        }
        let command = self.table.resolve(args)?;
        if !command.accepts_count(args.len()) {
            return Err(CommandError::wrong_arity(command.name));
        }
        match self.actions[command.index()] {
            Action::Run(handler) => self.run_handler(keyspace, command, handler, args, reply),
            Action::Help => {
                let container = self.table.container(command);
                let subcommands = self.table.subcommands(container).iter().map(|it| &**it);
                write_help(reply, container.name, subcommands);
                Ok(())
            }
            Action::NeedsSubcommand => Err(CommandError::wrong_arity(command.name)),
        }
    }

    fn run_handler(
        &mut self,
        keyspace: &mut Keyspace,
        command: CommandRef,
        handler: Handler,
        args: &[Arg<'_>],
        reply: &mut Reply,
    ) -> Outcome {
        self.settings.databases = keyspace.database_count();
        let (db, dirty_before) = (self.selected_db, keyspace.dirty());
        if db >= self.settings.databases {
            return Err(CommandError::NO_SUCH_DATABASE);
        }
        let (propagation, mut verdict) = (&mut self.propagation, Verdict::default());
        let mut context = Context {
            db: keyspace.select(db),
            reply,
            effects: Effects { propagation, verdict: &mut verdict, db, output_limit: 0 },
            limits: &self.limits,
            settings: &self.settings,
            rng: &mut self.rng,
            command,
            caller: Caller::default(),
            is_replica: false,
        };
        let outcome = handler(&mut context, args);
        keyspace.settle();
        match verdict.propagate {
            Propagate::IfDirty if keyspace.dirty() != dirty_before => {
                self.propagation.push(Some(db), Targets::all(), args);
            }
            Propagate::Always(targets) => self.propagation.push(Some(db), targets, args),
            Propagate::IfDirty | Propagate::Never => {}
        }
        if verdict.overflowed {
            return Err(err!("the command has run, but its reply is too long"));
        }
        outcome
    }
}
