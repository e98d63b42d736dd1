//! What the fuzz targets need of this library. None of it is promised to others.
//!
//! No request, rule or configuration text that comes through here opens a socket or a file.

use std::time::{Duration, UNIX_EPOCH};

use acl::{Declarations, User};
use command::{Arg, CommandRef};
use config::Config;
use resp::Reply;

use crate::clients::{ClientFlags, ClientId};
use crate::clock::Adjustment;
use crate::commands::Commands;
use crate::log::Log;
use crate::server::{Handler, Server};

/// The commands that get the whole server, and are known to touch only its data.
#[rustfmt::skip]
const HARMLESS: &[&str] = &[
    "select", "swapdb", "flushdb", "flushall", "multi", "exec", "discard", "watch", "unwatch",
];

fn is_harmless(server: &Server, command: CommandRef) -> bool {
    // The self-test takes no input, and seconds.
    let is_data = matches!(
        server.actions[command.index()],
        command::Action::Run(Handler::Data(_) | Handler::Import(_))
    ) && command.name != "pfselftest";
    is_data || HARMLESS.contains(&command.name)
}

/// A server that accepts no connection and whose clock stands still, and one client of it.
pub struct Session {
    server: Box<Server>,
    client: ClientId,
}

impl Session {
    /// Starts one with these directives, which must name a `unixsocket`, since a server does not start
    /// without a listener. `RESTORE` does not look at checksums.
    pub fn new(directives: &[(String, Vec<u8>)]) -> anyhow::Result<Self> {
        let config = Config::for_embedding(directives, Some(1)).map_err(anyhow::Error::msg)?;
        let log = Log::new(&config)?;
        let mut server = Box::new(Server::new(config, Commands::of_server(), log)?);
        let mut clock = Adjustment::default();
        clock.set(UNIX_EPOCH + Duration::from_secs(1_700_000_000));
        server.clock.start_from(clock);
        server.data_settings.skips_checksums = true;
        let client = server.clients.add_internal(ClientFlags::AUTHENTICATED);
        Ok(Self { server, client })
    }

    /// Replaces the client, which ends its transaction and selects the first database.
    pub fn reconnect(&mut self) {
        self.server.clients.close(self.client);
        self.server.free_closed_clients();
        self.client = self.server.clients.add_internal(ClientFlags::AUTHENTICATED);
    }

    /// Writes the reply to a request. Returns `false` if the command could reach beyond the data and
    /// was not run, or if the client was closed for the size of the reply.
    pub fn call(&mut self, words: &[impl AsRef<[u8]>], reply: &mut Reply) -> bool {
        let args: Vec<_> = words.iter().map(|word| Arg::new(word.as_ref())).collect();
        let Some(name) = args.first() else { return false };
        let command = self.server.commands.find(name.bytes, || Some(args.get(1)?.bytes));
        if !command.is_none_or(|command| is_harmless(&self.server, command)) {
            return false;
        }
        self.server.clients[self.client].flags.insert(ClientFlags::NEVER_BLOCKS);
        self.server.process(self.client, command, &args, reply);
        let is_open = self.server.clients[self.client].can_go_on();
        if !is_open {
            self.reconnect();
        }
        is_open
    }

    /// What `DEBUG DIGEST` answers.
    pub fn digest(&self) -> String {
        self.server.keyspace.digest().to_string()
    }

    /// The name and the syntax of each command that [`Session::call`] runs.
    pub fn commands(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        let all = self
            .server
            .commands
            .all()
            .iter()
            .filter(|&&command| is_harmless(&self.server, command));
        all.map(|command| (command.name, command.syntax))
    }

    /// The line of an ACL file for a new user with these rules, unless they are refused.
    pub fn declare_user(&self, rules: &[Vec<u8>]) -> Option<Vec<u8>> {
        let grammar = crate::logins::grammar(&self.server.commands, &self.server.config);
        let user = User::new(b"someone", grammar)?.with_rules(rules, grammar).ok()?;
        Some(user.declaration().join(&b' '))
    }

    /// The lines that `ACL SAVE` would write after `text` was loaded.
    pub fn read_acl_file(&self, text: &[u8]) -> Result<Vec<Vec<u8>>, String> {
        let users = Declarations::from_lines(
            config::lines_of(text),
            "users.acl",
            crate::logins::grammar(&self.server.commands, &self.server.config),
        )?;
        Ok(users.into_users().map(|user| user.declaration().join(&b' ')).collect())
    }
}
