//! Every command by name.

use std::sync::LazyLock;

use shardis_shard::command::{Arity, Command, FindKeys, Spec, StartKeys};

use super::prelude::*;
use super::{
    CONNECTION_FAMILIES, Handler, Refusal, SERVER_FAMILIES, introspection, pubsub, transaction,
};

/// A power of two, several times the number of commands.
const TABLE_LEN: usize = 2048;

/// The number of a command that is not in the registry's list.
const INTERNAL: usize = usize::MAX;

pub struct CommandEntry {
    pub spec: Spec,
    pub handler: Handler,
    /// Its place in [`Registry::all`].
    pub number: usize,
    /// The argument that is most likely a key.
    pub prefetched_arg: usize,
    pub subcommands: Vec<&'static CommandEntry>,
    /// What clients call it by. Only `rename-command` makes this differ from its name.
    called: &'static str,
    name_prefix: u64,
}

impl CommandEntry {
    fn new(
        spec: Spec,
        handler: Handler,
        number: usize,
        subcommands: Vec<&'static Self>,
    ) -> &'static Self {
        let prefetched_arg = match spec.keys.first().map(|keys| (keys.start, keys.find)) {
            Some((StartKeys::Index(index), FindKeys::Range { .. }))
                if !(1..=index).any(|count| spec.arity.allows(count)) =>
            {
                index
            }
            _ => 0,
        };
        let name_prefix = prefix_of(spec.name.as_bytes());
        Box::leak(Box::new(Self {
            spec,
            handler,
            number,
            prefetched_arg,
            subcommands,
            called: spec.name,
            name_prefix,
        }))
    }

    /// The same command, as far as its number tells, under another name or with another handler.
    pub(super) fn variant(&self, called: &str, spec: Spec, handler: Handler) -> &'static Self {
        let (name_prefix, subcommands) = (prefix_of(called.as_bytes()), self.subcommands.clone());
        let called = called.to_owned().leak();
        Box::leak(Box::new(Self { spec, handler, subcommands, called, name_prefix, ..*self }))
    }

    /// Whether only the server's own threads issue it.
    pub fn is_internal(&self) -> bool {
        self.number == INTERNAL
    }

    /// The name without its container's.
    pub fn own_name(&self) -> &'static str {
        self.spec.name.rsplit('|').next().unwrap_or_default()
    }

    pub fn subcommand(&self, name: &[u8]) -> Option<&'static CommandEntry> {
        self.subcommands.iter().copied().find(|subcommand| name.is(subcommand.own_name()))
    }

    /// Whether its key's value probably lives outside the entry.
    #[inline]
    pub fn expects_object(&self) -> bool {
        self.spec.group != Group::String
    }

    #[inline]
    pub fn needs_shards(&self) -> bool {
        matches!(self.handler, Handler::Data(_) | Handler::Server(_))
    }

    /// Whether it reads or changes the state that only its connection's thread has.
    pub fn needs_session(&self) -> bool {
        let is_handshake = self.spec.group == Group::Cluster && !self.spec.name.contains('|');
        !self.needs_shards()
            && (is_handshake || matches!(self.spec.group, Group::Connection | Group::Transactions))
    }

    /// For a command that needs no shard.
    pub fn run_on_connection(
        &self,
        session: &mut Session,
        context: &mut ThreadContext,
        args: &Args,
        reply: &mut Reply,
    ) -> CommandResult {
        match self.handler {
            Handler::Connection(run) => run(session, context, args, reply),
            Handler::Help => introspection::help(context.server.registry, args, reply),
            Handler::Container | Handler::Data(_) | Handler::Server(_) => {
                unreachable!("{} cannot run here", self.spec.name)
            }
        }
    }
}

pub struct Registry {
    /// Subcommands too.
    pub all: Vec<&'static CommandEntry>,
    /// Commands that only the server's own threads issue.
    pub check_watches: &'static CommandEntry,
    pub stop_listening: &'static CommandEntry,
    /// Open addressing by [`place_of`].
    by_name: Box<[Option<&'static CommandEntry>; TABLE_LEN]>,
}

/// The first eight bytes of a name in lower case, which tell nearly all commands apart.
#[inline]
fn prefix_of(name: &[u8]) -> u64 {
    name.iter().take(8).fold(0, |prefix, byte| prefix << 8 | u64::from(byte.to_ascii_lowercase()))
}

#[inline]
fn place_of(prefix: u64) -> usize {
    (prefix.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (64 - TABLE_LEN.ilog2())) as usize
}

fn entries<H: Copy + 'static>(
    commands: impl Iterator<Item = &'static Command<H>>,
    wrap: fn(H) -> Handler,
) -> impl Iterator<Item = (Spec, Handler)> {
    commands.map(move |command| (command.spec, command.run.map_or(Handler::Container, wrap)))
}

/// The entry for a container's HELP.
fn help_entry(container: &Spec) -> (Spec, Handler) {
    let name = format!("{}|help", container.name).leak();
    let help = Command::new(name, Arity::Exactly(2), ()).flags(&[Loading, Stale]);
    // COMMAND's own group would give its HELP no category.
    let group = if container.name == "command" { Group::Connection } else { container.group };
    (help.about(group, container.since, "Lists the subcommands.").spec, Handler::Help)
}

impl Registry {
    /// Knows every command by its original name. Clients use [`Registry::for_clients`].
    pub fn get() -> &'static Self {
        static REGISTRY: LazyLock<Registry> = LazyLock::new(Registry::build);
        &REGISTRY
    }

    fn build() -> Self {
        let mut entries: Vec<_> = entries(shardis_shard::commands::all(), Handler::Data)
            .chain(entries(SERVER_FAMILIES.iter().copied().flatten(), Handler::Server))
            .chain(entries(CONNECTION_FAMILIES.iter().copied().flatten(), Handler::Connection))
            .collect();
        entries.sort_by_key(|(spec, _)| spec.name);
        let internal = |command: ServerCommand| {
            CommandEntry::new(
                command.spec,
                command.run.map_or(Handler::Container, Handler::Server),
                INTERNAL,
                Vec::new(),
            )
        };
        let mut registry = Self {
            all: Vec::new(),
            check_watches: internal(transaction::CHECK_WATCHES),
            stop_listening: internal(pubsub::STOP_LISTENING),
            by_name: Box::new([None; TABLE_LEN]),
        };
        for &(spec, handler) in entries.iter().filter(|(spec, _)| !spec.name.contains('|')) {
            let belongs = |name: &str| {
                name.split_once('|').is_some_and(|(container, _)| container == spec.name)
            };
            let mut subcommands: Vec<_> =
                entries.iter().copied().filter(|(sub, _)| belongs(sub.name)).collect();
            if !subcommands.is_empty() {
                subcommands.push(help_entry(&spec));
            }
            let subcommands = subcommands
                .into_iter()
                .map(|(spec, handler)| registry.add(spec, handler, Vec::new()))
                .collect();
            let command = registry.add(spec, handler, subcommands);
            registry.enter(command);
        }
        registry
    }

    /// A copy in which only `commands` can be found by name.
    pub(super) fn reaching(&self, commands: impl Iterator<Item = &'static CommandEntry>) -> Self {
        let mut copy =
            Self { all: self.all.clone(), by_name: Box::new([None; TABLE_LEN]), ..*self };
        commands.for_each(|command| copy.enter(command));
        copy
    }

    fn enter(&mut self, command: &'static CommandEntry) {
        let places = (place_of(command.name_prefix)..).map(|place| place % TABLE_LEN);
        let free = places.into_iter().find(|&place| self.by_name[place].is_none());
        self.by_name[free.expect("the table has room")] = Some(command);
    }

    fn add(
        &mut self,
        spec: Spec,
        handler: Handler,
        subcommands: Vec<&'static CommandEntry>,
    ) -> &'static CommandEntry {
        let command = CommandEntry::new(spec, handler, self.all.len(), subcommands);
        self.all.push(command);
        command
    }

    /// The commands that are not subcommands.
    pub fn top_level(&self) -> impl Iterator<Item = &'static CommandEntry> + Clone {
        self.all.iter().copied().filter(|command| !command.spec.name.contains('|'))
    }

    /// Those of them that `rename-command` has not removed.
    pub fn callable(&self) -> Vec<&'static CommandEntry> {
        let mut commands: Vec<_> = self.by_name.iter().flatten().copied().collect();
        commands.sort_by_key(|command| command.number);
        commands
    }

    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<&'static CommandEntry> {
        let prefix = prefix_of(name);
        let mut place = place_of(prefix);
        loop {
            let command = self.by_name[place % TABLE_LEN]?;
            let known = command.called;
            if command.name_prefix == prefix
                && known.len() == name.len()
                && (name.len() <= 8 || name.is(known))
            {
                return Some(command);
            }
            place += 1;
        }
    }

    /// Also takes a subcommand's name, such as `client|id`.
    pub fn find_by_full_name(&self, name: &[u8]) -> Option<&'static CommandEntry> {
        match memchr::memchr(b'|', name) {
            Some(bar) => self.find(&name[..bar])?.subcommand(&name[bar + 1..]),
            None => self.find(name),
        }
    }

    /// The command or subcommand that `args` name, if they suit its arity.
    #[inline]
    pub fn resolve(&self, args: &Args) -> Result<&'static CommandEntry, Refusal> {
        let mut command = self.find(&args[0]).ok_or(Refusal::UnknownCommand)?;
        if !command.subcommands.is_empty()
            && let Some(name) = args.get(1)
        {
            command = command.subcommand(name).ok_or(Refusal::UnknownSubcommand(command))?;
        }
        if command.spec.arity.allows(args.len()) {
            Ok(command)
        } else {
            Err(Refusal::WrongArity(command))
        }
    }
}
