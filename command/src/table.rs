//! Finding a command by the name that a client sent.

use std::ops::{Deref, Range};

use crate::{Action, Arg, Command, CommandError, Outcome, Row, err};

/// Several times the number of commands, so that a look-up rarely probes twice.
const SLOTS: usize = 2048;
const FREE_SLOT: u16 = u16::MAX;

/// A command in a [`CommandTable`]. It dereferences to the command's description.
#[derive(Debug, Clone, Copy)]
pub struct CommandRef {
    command: &'static Command,
    index: u16,
    /// The index of its container, or its own if it has none.
    top_index: u16,
    subcommand_count: u16,
}

impl Deref for CommandRef {
    type Target = Command;

    #[inline]
    fn deref(&self) -> &Command {
        self.command
    }
}

impl CommandRef {
    /// Its number in its table. The numbers are dense, so they can index handlers or statistics.
    #[inline]
    pub fn index(self) -> usize {
        self.index.into()
    }

    /// Its own number and those of its subcommands, which follow it.
    pub fn indexes(self) -> Range<usize> {
        self.index()..self.index() + 1 + usize::from(self.subcommand_count)
    }

    /// Whether it has subcommands.
    #[inline]
    pub fn has_subcommands(self) -> bool {
        self.subcommand_count > 0
    }

    /// Whether it has a container.
    pub fn is_subcommand(self) -> bool {
        self.index != self.top_index
    }
}

/// A command that clients can call, under its own name or the one that `rename-command` gave it.
#[derive(Debug)]
struct Callable {
    name: Vec<u8>,
    command: CommandRef,
}

/// The commands of one server. It holds their descriptions, and its owner their handlers.
#[doc(alias("redisCommandTable", "lookupCommand"))]
#[derive(Debug)]
pub struct CommandTable {
    all: Vec<CommandRef>,
    /// The family of each of `all`.
    families: Vec<&'static str>,
    callable: Vec<Callable>,
    /// A hash table with open addressing, whose slots hold positions in `callable`.
    slots: Box<[u16; SLOTS]>,
}

/// Mixes the length and four letters, whatever their case. Clients cannot add names, so this needs
/// no defence against collisions.
#[inline]
fn first_slot(name: &[u8]) -> usize {
    let letter = |index: usize| name.get(index).map_or(0, |byte| byte | 0x20);
    let letters = [0, 1, name.len() / 2, name.len().wrapping_sub(1)].map(letter);
    let mixed =
        u32::from_le_bytes(letters).wrapping_add(name.len() as u32).wrapping_mul(0x9e37_79b1);
    (mixed >> (32 - SLOTS.ilog2())) as usize
}

impl Default for CommandTable {
    fn default() -> Self {
        let slots = Box::new([FREE_SLOT; SLOTS]);
        Self { all: Vec::new(), families: Vec::new(), callable: Vec::new(), slots }
    }
}

impl CommandTable {
    /// Adds the commands and subcommands of `rows` that `include` accepts. Returns their actions, in
    /// the order of their [indexes](CommandRef::index).
    ///
    /// # Panics
    ///
    /// If a name is taken, or the table would hold more than 1,024 commands, not counting subcommands.
    pub fn add_family<H: Copy>(
        &mut self,
        family: &'static str,
        rows: &'static [Row<H>],
        include: impl Fn(&Command) -> bool,
    ) -> Vec<Action<H>> {
        let mut actions = Vec::new();
        for row in rows.iter().filter(|row| include(&row.command)) {
            let name = row.command.name;
            assert!(self.get(name.as_bytes()).is_none(), "two commands are called {name}");
            assert!(self.callable.len() < SLOTS / 2, "the command table is full");
            let subcommands: Vec<_> =
                row.subcommands.iter().filter(|row| include(&row.command)).collect();
            let top_index = self.all.len() as u16;
            let command = self.push(family, &row.command, top_index, subcommands.len() as u16);
            actions.push(row.action);
            for subcommand in subcommands {
                self.push(family, &subcommand.command, top_index, 0);
                actions.push(subcommand.action);
            }
            self.callable.push(Callable { name: name.into(), command });
            self.fill_slot(self.callable.len() - 1);
        }
        actions
    }

    fn push(
        &mut self,
        family: &'static str,
        command: &'static Command,
        top_index: u16,
        subcommand_count: u16,
    ) -> CommandRef {
        let added =
            CommandRef { command, index: self.all.len() as u16, top_index, subcommand_count };
        self.all.push(added);
        self.families.push(family);
        added
    }

    fn fill_slot(&mut self, position: usize) {
        let mut slot = first_slot(&self.callable[position].name);
        while self.slots[slot] != FREE_SLOT {
            slot = (slot + 1) % SLOTS;
        }
        self.slots[slot] = position as u16;
    }

    /// Gives a command another name, or with an empty one, takes it away from clients.
    #[doc(alias = "orig_commands")]
    pub fn rename(&mut self, old: &[u8], new: &[u8]) -> Result<(), &'static str> {
        let position_of = |name: &[u8]| {
            self.callable.iter().position(|callable| callable.name.eq_ignore_ascii_case(name))
        };
        let position = match position_of(old) {
            Some(position) => position,
            None if crate::is_foreign(old) => return Ok(()),
            None => return Err("No such command in rename-command"),
        };
        if position_of(new).is_some_and(|other| other != position) {
            return Err("Target command name already exists");
        }
        let command = self.callable.remove(position).command;
        if !new.is_empty() {
            self.callable.push(Callable { name: new.to_ascii_lowercase(), command });
        }
        self.slots.fill(FREE_SLOT);
        for position in 0..self.callable.len() {
            self.fill_slot(position);
        }
        Ok(())
    }

    /// Every command and subcommand, by index, renamed or not.
    pub fn all(&self) -> &[CommandRef] {
        &self.all
    }

    /// The commands that clients can call, without their subcommands.
    pub fn callable(&self) -> impl ExactSizeIterator<Item = CommandRef> {
        self.callable.iter().map(|callable| callable.command)
    }

    /// The commands that clients can call, each followed by its subcommands.
    pub fn callable_with_subcommands(&self) -> impl Iterator<Item = CommandRef> {
        self.callable().flat_map(|command| &self.all[command.indexes()]).copied()
    }

    /// The subcommands of `command`.
    pub fn subcommands(&self, command: CommandRef) -> &[CommandRef] {
        &self.all[command.indexes()][1..]
    }

    fn subcommand(&self, command: CommandRef, name: &[u8]) -> Option<CommandRef> {
        let is_meant =
            |other: &CommandRef| other.short_name().as_bytes().eq_ignore_ascii_case(name);
        self.subcommands(command).iter().copied().find(is_meant)
    }

    /// The container of a subcommand. For any other command, it is that command.
    #[inline]
    pub fn container(&self, command: CommandRef) -> CommandRef {
        self.all[usize::from(command.top_index)]
    }

    /// The family that `command` was added with.
    pub fn family(&self, command: CommandRef) -> &'static str {
        self.families[command.index()]
    }

    /// The command that clients call `name`.
    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<CommandRef> {
        let mut slot = first_slot(name);
        loop {
            let callable = self.callable.get(usize::from(self.slots[slot % SLOTS]))?;
            let same_letter = |(lower, sent): (&u8, &u8)| *lower == sent.to_ascii_lowercase();
            if callable.name.len() == name.len() && callable.name.iter().zip(name).all(same_letter)
            {
                return Some(callable.command);
            }
            slot += 1;
        }
    }

    /// Like [`get`](Self::get), but `name` may be that of a subcommand, as in `config|get`.
    pub fn get_by_full_name(&self, name: &[u8]) -> Option<CommandRef> {
        match name.iter().position(|&byte| byte == b'|') {
            Some(bar) => self.subcommand(self.get(&name[..bar])?, &name[bar + 1..]),
            None => self.get(name),
        }
    }

    /// Like [`get_by_full_name`](Self::get_by_full_name), but it ignores `rename-command`.
    pub fn get_by_own_name(&self, name: &[u8]) -> Option<CommandRef> {
        self.all.iter().copied().find(|command| command.name.as_bytes().eq_ignore_ascii_case(name))
    }

    /// The command or subcommand that a request names with its first two arguments.
    #[inline]
    pub fn find<'a>(
        &self,
        name: &[u8],
        second: impl FnOnce() -> Option<&'a [u8]>,
    ) -> Option<CommandRef> {
        let command = self.get(name)?;
        if !command.has_subcommands() {
            return Some(command);
        }
        second().map_or(Some(command), |name| self.subcommand(command, name))
    }

    /// The command that `args` names, or the error for one that does not exist. `args` is not empty.
    pub fn resolve(&self, args: &[Arg<'_>]) -> Outcome<CommandRef> {
        self.find(&args[0], || args.get(1).map(|arg| arg.bytes)).ok_or_else(|| self.unknown(args))
    }

    /// The error for a request that names no command. `args` is not empty.
    #[cold]
    pub fn unknown(&self, args: &[Arg<'_>]) -> CommandError {
        if let ([container, name, ..], Some(_)) = (args, self.get(&args[0])) {
            return err!(
                "unknown subcommand '{name:.128}'. Try {} HELP.",
                container.to_string().to_uppercase()
            );
        }
        if let [name] = args {
            return err!("unknown command '{name:.128}'");
        }
        let mut quoted = String::new();
        for arg in &args[1..] {
            let Some(room @ 1..) = 128usize.checked_sub(quoted.len()) else { break };
            quoted += &format!("'{arg:.room$}' ");
        }
        err!("unknown command '{:.128}', with args beginning with: {quoted}", args[0])
    }

    /// The command of a request from the AOF or a primary. Effects are propagated under a command's
    /// own name, so that is found too, even if `rename-command` has taken it away from clients.
    pub fn find_replayed(&self, args: &[Arg<'_>]) -> Option<CommandRef> {
        let second = || args.get(1).map(|arg| arg.bytes);
        self.find(&args[0], second).or_else(|| {
            let command = *self.all.iter().find(|command| args[0].is(command.name))?;
            if command.has_subcommands() {
                self.subcommand(command, second()?)
            } else {
                Some(command)
            }
        })
    }
}
