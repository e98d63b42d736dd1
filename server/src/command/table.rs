//! Finding a command by the name that a client sent.

use std::ops::Deref;

use super::{Arg, Command, CommandError, Outcome, err};

/// Several times the number of commands, so that a look-up rarely probes twice.
const SLOTS: usize = 2048;

/// A row, and its number in one server's table. The numbers are dense, and index statistics.
#[derive(Clone, Copy)]
pub(crate) struct CommandRef {
    pub(crate) index: usize,
    row: &'static Command,
}

impl Deref for CommandRef {
    type Target = Command;

    #[inline]
    fn deref(&self) -> &Command {
        self.row
    }
}

impl CommandRef {
    /// Its subcommands, which follow it in the table.
    pub(crate) fn children(self) -> impl ExactSizeIterator<Item = Self> {
        self.row
            .subcommands
            .iter()
            .enumerate()
            .map(move |(offset, row)| Self { index: self.index + 1 + offset, row })
    }

    pub(crate) fn child(self, name: &[u8]) -> Option<Self> {
        self.children().find(|child| child.short_name().as_bytes().eq_ignore_ascii_case(name))
    }
}

/// A command that clients can call, under its own name or the one that `rename-command` gave it.
struct Callable {
    name: Vec<u8>,
    command: CommandRef,
    family: &'static str,
}

pub(crate) struct CommandTable {
    all: Vec<CommandRef>,
    callable: Vec<Callable>,
    /// Open addressing over `callable`; `u16::MAX` is a free slot.
    slots: Box<[u16; SLOTS]>,
}

/// Mixes the length and four letters, whatever their case. Only we choose the names, so this needs
/// no defence against collisions.
#[inline]
fn first_slot(name: &[u8]) -> usize {
    let letter = |index: usize| name.get(index).map_or(0, |byte| byte | 0x20);
    let letters = [0, 1, name.len() / 2, name.len().wrapping_sub(1)].map(letter);
    let mixed =
        u32::from_le_bytes(letters).wrapping_add(name.len() as u32).wrapping_mul(0x9e37_79b1);
    (mixed >> (32 - SLOTS.ilog2())) as usize
}

impl CommandTable {
    /// A table of the rows that `include` accepts, from families with their names.
    pub(crate) fn new(
        families: &[(&'static str, &'static [Command])],
        include: impl Fn(&Command) -> bool,
    ) -> Self {
        let mut table = Self { all: Vec::new(), callable: Vec::new(), slots: Box::new([0; SLOTS]) };
        for &(family, rows) in families {
            for row in rows.iter().filter(|row| include(row)) {
                let command = CommandRef { index: table.all.len(), row };
                table.all.extend([command].into_iter().chain(command.children()));
                table.callable.push(Callable { name: row.name.into(), command, family });
            }
        }
        table.index();
        table
    }

    fn index(&mut self) {
        self.slots.fill(u16::MAX);
        for (number, callable) in self.callable.iter().enumerate() {
            let mut slot = first_slot(&callable.name);
            while self.slots[slot] != u16::MAX {
                slot = (slot + 1) % SLOTS;
            }
            self.slots[slot] = number as u16;
        }
    }

    /// Gives a command another name, or with an empty one, takes it away from clients.
    pub(crate) fn rename(&mut self, old: &[u8], new: &[u8]) -> Result<(), &'static str> {
        let position =
            self.callable.iter().position(|callable| callable.name.eq_ignore_ascii_case(old));
        if position.is_none() && super::is_foreign(old) {
            return Ok(());
        }
        let callable = self.callable.remove(position.ok_or("No such command in rename-command")?);
        self.index();
        if self.get(new).is_some() {
            return Err("Target command name already exists");
        }
        self.callable.extend(
            (!new.is_empty()).then(|| Callable { name: new.to_ascii_lowercase(), ..callable }),
        );
        self.index();
        Ok(())
    }

    /// Every command and subcommand, by index, renamed or not.
    pub(crate) fn all(&self) -> &[CommandRef] {
        &self.all
    }

    /// The commands that clients can call, without their subcommands.
    pub(crate) fn callable(&self) -> impl ExactSizeIterator<Item = CommandRef> {
        self.callable.iter().map(|callable| callable.command)
    }

    pub(crate) fn callable_with_children(&self) -> impl Iterator<Item = CommandRef> {
        self.callable().flat_map(|command| [command].into_iter().chain(command.children()))
    }

    /// The family of a command, or of its container.
    pub(crate) fn family(&self, command: CommandRef) -> &'static str {
        let holds = |top: CommandRef| {
            (top.index..=top.index + top.subcommands.len()).contains(&command.index)
        };
        self.callable
            .iter()
            .find(|callable| holds(callable.command))
            .map_or("", |callable| callable.family)
    }

    /// The command that clients call `name`.
    #[inline]
    pub(crate) fn get(&self, name: &[u8]) -> Option<CommandRef> {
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
    pub(crate) fn get_by_full_name(&self, name: &[u8]) -> Option<CommandRef> {
        match name.iter().position(|&byte| byte == b'|') {
            Some(bar) => self.get(&name[..bar])?.child(&name[bar + 1..]),
            None => self.get(name),
        }
    }

    /// Like [`get_by_full_name`](Self::get_by_full_name), but blind to `rename-command`.
    pub(crate) fn get_by_own_name(&self, name: &[u8]) -> Option<CommandRef> {
        self.all.iter().copied().find(|command| command.name.as_bytes().eq_ignore_ascii_case(name))
    }

    /// The command or subcommand that a request names with its first two arguments.
    #[inline]
    pub(crate) fn find<'a>(
        &self,
        name: &[u8],
        second: impl FnOnce() -> Option<&'a [u8]>,
    ) -> Option<CommandRef> {
        let command = self.get(name)?;
        if command.subcommands.is_empty() {
            Some(command)
        } else {
            second().map_or(Some(command), |name| command.child(name))
        }
    }

    /// The command that `args` names, or the error for one that does not exist. `args` is not empty.
    pub(crate) fn resolve(&self, args: &[Arg<'_>]) -> Outcome<CommandRef> {
        self.find(&args[0], || args.get(1).map(|arg| arg.bytes)).ok_or_else(|| self.unknown(args))
    }

    #[cold]
    pub(crate) fn unknown(&self, args: &[Arg<'_>]) -> CommandError {
        if let ([container, name, ..], Some(_)) = (args, self.get(&args[0])) {
            return err!(
                "unknown subcommand '{name:.128}'. Try {} HELP.",
                container.to_string().to_uppercase()
            );
        }
        let mut quoted = String::new();
        for arg in &args[1..] {
            let Some(room @ 1..) = 128usize.checked_sub(quoted.len()) else { break };
            quoted += &format!("'{arg:.room$}' ");
        }
        err!("unknown command '{:.128}', with args beginning with: {quoted}", args[0])
    }

    /// Effects are logged under a command's own name, even if `rename-command` has taken that away.
    pub(crate) fn find_logged(&self, args: &[Arg<'_>]) -> Option<CommandRef> {
        let second = || args.get(1).map(|arg| arg.bytes);
        self.find(&args[0], second).or_else(|| {
            let command = *self.all().iter().find(|command| args[0].is(command.name))?;
            if command.children().len() == 0 { Some(command) } else { command.child(second()?) }
        })
    }
}
