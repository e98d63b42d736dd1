//! The driver of the `acl` crate: which user each client has, and where users come from.

use std::path::Path;

use acl::{
    ChannelName, DEFAULT_USER, Declarations, Denial, DenialLog, Denied, Grammar, Place, Selected,
    User, Users,
};
use anyhow::anyhow;
use command::{Arg, CommandError, CommandRef, CommandTable, Outcome};
use config::{AclPubsubDefault, Config, Layer, TlsAuthClientsUser};
use db::Keyspace;
use observe::Stats;
use pubsub::Topic;

use crate::clients::{ClientFlags, ClientId, Clients};
use crate::clock::Clock;
use crate::log::Log;
use crate::messaging::Messaging;
use crate::network::Links;

pub(crate) fn grammar<'a>(commands: &'a CommandTable, config: &Config) -> Grammar<'a> {
    Grammar::new(commands)
        .with_all_channels(config.acl_pubsub_default == AclPubsubDefault::AllChannels)
}

pub(crate) fn selected(keyspace: &Keyspace, db: usize) -> Selected {
    Selected { db, count: keyspace.database_count() }
}

/// The users, and what they have been denied.
pub(crate) struct Acl {
    users: Users,
    pub(crate) denials: DenialLog,
}

impl Acl {
    pub(crate) fn new(commands: &CommandTable, config: &Config) -> Self {
        let (users, denials) =
            (Users::new(grammar(commands, config)), DenialLog::new(config.acllog_max_len));
        Self { users, denials }
    }

    #[inline]
    pub(crate) fn users(&self) -> &Users {
        &self.users
    }

    /// Whether a client may send only the commands that log in.
    #[inline]
    pub(crate) fn must_authenticate(&self, flags: ClientFlags) -> bool {
        !flags.contains(ClientFlags::AUTHENTICATED) && self.users.requires_login()
    }

    /// Makes a client the default user's, logged in if that takes no password.
    pub(crate) fn log_out(&self, clients: &mut Clients, id: ClientId) {
        let client = &mut clients[id];
        client.user = Some(self.users.default_user().clone());
        client.flags.set(ClientFlags::AUTHENTICATED, !self.users.requires_login());
    }

    /// The `user` lines of a rewritten configuration.
    pub(crate) fn statements(&self, config: &Config) -> Vec<Vec<Vec<u8>>> {
        if config.aclfile.is_some() {
            return Vec::new();
        }
        let mut statements: Vec<_> = self.users.iter().map(|user| user.declaration()).collect();
        // An included file would bring a deleted user back, with all its rights.
        for declaration in &config.origin.included_users {
            if self.users.get(&declaration[1]).is_none() {
                statements.push(vec![b"user".into(), declaration[1].clone(), b"off".into()]);
            }
        }
        statements
    }
}

/// Checks a request of a client or of its script. A client without a user, as the primary is, may do
/// anything.
#[inline(always)]
pub(crate) fn check(
    clients: &Clients,
    keyspace: &Keyspace,
    id: ClientId,
    command: CommandRef,
    args: &[Arg<'_>],
) -> Result<(), Denial> {
    match &clients[clients.origin_of(id)].user {
        Some(user) if !user.is_unrestricted() => {
            user.check_in(selected(keyspace, clients[id].next_db()), command, args)
        }
        _ => Ok(()),
    }
}

/// All that logging in and changing users may touch.
pub(crate) struct Logins<'a> {
    pub(crate) config: &'a Config,
    pub(crate) log: &'a Log,
    pub(crate) clock: &'a Clock,
    pub(crate) commands: &'a CommandTable,
    pub(crate) messaging: &'a Messaging,
    pub(crate) acl: &'a mut Acl,
    pub(crate) stats: &'a mut Stats,
    pub(crate) clients: &'a mut Clients,
    pub(crate) links: &'a mut Links,
}

impl Logins<'_> {
    /// `command` is the name under which a failure is logged.
    #[doc(alias("authCommand", "authenticated", "requirepass"))]
    pub(crate) fn log_in(
        &mut self,
        id: ClientId,
        command: &[u8],
        name: &[u8],
        password: &[u8],
    ) -> Outcome {
        let Some(user) = self.acl.users.log_in(name, password) else {
            self.log_denial(
                id,
                &Denial { what: Denied::Login, object: command.into(), user: name.into() },
            );
            return Err(CommandError::new(
                "WRONGPASS invalid username-password pair or user is disabled.",
            ));
        };
        self.clients[id].user = Some(user.clone());
        self.clients[id].flags.insert(ClientFlags::AUTHENTICATED);
        Ok(())
    }

    /// Once a client's TLS handshake is over, logs it in as the user whom its certificate names. If there
    /// is no such user, it stays the default user's.
    #[cold]
    pub(crate) fn log_in_by_certificate(&mut self, id: ClientId) {
        let Some(names) = self.links.peer_names(id) else { return };
        self.clients[id].flags.remove(ClientFlags::AWAITS_CERTIFICATE);
        let mut names = match self.config.tls_auth_clients_user {
            TlsAuthClientsUser::CommonName => Vec::from_iter(names.common_name),
            TlsAuthClientsUser::Uri => names.uris,
            _ => return,
        };
        if let Some(user) =
            names.iter().find_map(|name| self.acl.users.log_in_without_password(name))
        {
            let name = self.log.user_data(user.name().escape_ascii());
            self.log.verbose(format_args!("TLS: Auto-authenticated client as {name}"));
            self.clients[id].user = Some(user.clone());
            self.clients[id].flags.insert(ClientFlags::AUTHENTICATED);
        } else if let Some(user) = names.pop() {
            self.log_denial(id, &Denial { what: Denied::Certificate, object: Vec::new(), user });
        }
    }

    #[cold]
    pub(crate) fn log_denial(&mut self, id: ClientId, denial: &Denial) {
        self.stats.acl_denials[denial.what as usize] += 1;
        let client = &self.clients[id];
        let place = if client.has(ClientFlags::SCRIPT) {
            Place::Script
        } else if client.has(ClientFlags::IN_EXEC) || client.transaction.is_some() {
            Place::Transaction
        } else {
            Place::TopLevel
        };
        let client = self.clients.describe(self.clients.origin_of(id), self.clock);
        self.acl.denials.add(denial.clone(), place, client, self.clock.unix_ms());
    }

    /// Adds a user or replaces one. Closes the user's clients that are subscribed to a channel it may no
    /// longer use.
    pub(crate) fn set_user(&mut self, user: User) {
        let user = self.acl.users.set(user);
        for id in self.clients.matching(|client| client.user_name() == Some(user.name())) {
            self.clients[id].user = Some(user.clone());
            let names = |topic| self.messaging.subscriptions().names_of(id, topic);
            let channels = names(Topic::Channel).chain(names(Topic::ShardChannel));
            let mut all = channels
                .map(ChannelName::Exact)
                .chain(names(Topic::Pattern).map(ChannelName::Pattern));
            if !all.all(|name| user.may_subscribe(name)) {
                self.clients.dismiss(id, self.clients.caller(), self.links);
            }
        }
    }

    /// Removes a user other than the default one, and closes its clients. Returns whether there was one.
    pub(crate) fn remove_user(&mut self, name: &[u8]) -> bool {
        let is_removed = self.acl.users.remove(name);
        if is_removed {
            for id in self.clients.matching(|client| client.user_name() == Some(name)) {
                self.clients.dismiss(id, self.clients.caller(), self.links);
            }
        }
        is_removed
    }

    /// Gives the default user the password of `requirepass`, or none.
    pub(crate) fn apply_requirepass(&mut self) {
        let user = User::clone(self.acl.users.default_user());
        self.set_user(user.with_only_password(self.config.requirepass.as_deref()));
    }

    /// Loads the users of the ACL file or of the configuration. Returns the declarations of those that
    /// come from included files.
    pub(crate) fn load_at_start(&mut self) -> anyhow::Result<Vec<Vec<Vec<u8>>>> {
        self.apply_requirepass();
        let Some(path) = &self.config.aclfile else { return self.load_user_directives() };
        if let Some(line) = self.config.origin.users.first() {
            let reason = "Users are declared both here and in an 'aclfile'. Keep them in one place";
            return Err(line.error(reason).into());
        }
        if self.config.requirepass.is_some() {
            self.log.warning("'requirepass' is ignored: with an 'aclfile', the default user's password comes from that file.");
        }
        self.load_file(&self.config.path(path))
            .map_err(|errors| anyhow!("Aborting Redis startup because of ACL errors: {errors}"))?;
        Ok(Vec::new())
    }

    /// `CONFIG REWRITE` can change only the file itself, so that overrides what it includes.
    fn load_user_directives(&mut self) -> anyhow::Result<Vec<Vec<Vec<u8>>>> {
        let (mut users, mut included) = (Vec::<User>::new(), Vec::new());
        for layer in [Layer::Included, Layer::File, Layer::Arguments] {
            let mut declared = Declarations::default();
            for line in self.config.origin.users.iter().filter(|line| line.layer == layer) {
                declared
                    .declare(&line.arguments, grammar(self.commands, self.config))
                    .map_err(|reason| line.error(reason))?;
                if users.iter().any(|user| user.name() == line.arguments[0]) {
                    let (place, name) = (line.place(), line.arguments[0].escape_ascii());
                    self.log.warning(format_args!(
                        "The user '{name}' is declared more than once. Using {place}."
                    ));
                }
            }
            users.extend(declared.into_users());
            if layer == Layer::Included {
                included = users.iter().map(User::declaration).collect();
            }
        }
        for user in users {
            self.set_user(user);
        }
        Ok(included)
    }

    /// Replaces all users, or if the file has a fault, none. The clients of a user that is no longer
    /// there are closed.
    pub(crate) fn load_file(&mut self, path: &Path) -> Result<(), String> {
        let (name, grammar) = (path.display().to_string(), grammar(self.commands, self.config));
        let text = config::read_file(path)
            .map_err(|error| format!("Error loading ACLs, opening file '{name}': {error}"))?;
        let declared = Declarations::from_lines(config::lines_of(&text), &name, grammar)?;
        let old_names: Vec<_> = self.acl.users.iter().map(|user| user.name().to_vec()).collect();
        for old_name in old_names.iter().filter(|name| !declared.contains(name)) {
            self.remove_user(old_name);
        }
        if !declared.contains(DEFAULT_USER) {
            self.log.warning(format_args!("{name} does not declare the default user, who may therefore do anything without a password."));
            self.set_user(User::open_default(grammar));
        }
        for user in declared.into_users() {
            self.set_user(user);
        }
        Ok(())
    }
}
