//! Every command by name: all that there is to know of it but how it runs.

use std::sync::OnceLock;

use shardis_shard::command::{Arg, Args, DataHandler, FindKeys, Group, Spec, StartKeys};

/// A power of two, several times the number of commands.
const TABLE_LEN: usize = 2048;

/// The number of a command that is not in the registry's list.
const INTERNAL: usize = usize::MAX;

static ORIGINAL: OnceLock<Registry> = OnceLock::new();

/// A place in the table of handlers, which lies in a higher layer.
#[derive(Clone, Copy)]
pub struct HandlerIndex(pub usize);

#[derive(Clone, Copy)]
pub enum Handler {
    /// It needs only the keyspace.
    Data(DataHandler),
    /// It is routed like a data command, and needs more of the server.
    Server(HandlerIndex),
    /// It runs on its connection's thread, once the connection's earlier commands have finished.
    Connection(HandlerIndex),
    /// A name that only holds subcommands.
    Container,
}

/// Why a request names no command.
#[derive(Clone, Copy)]
pub enum Unresolved {
    UnknownCommand,
    UnknownSubcommand(&'static CommandEntry),
    WrongArity(&'static CommandEntry),
}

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
    pub fn variant(&self, called: &str, spec: Spec, handler: Handler) -> &'static Self {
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

impl Registry {
    /// Knows every command by its original name. Clients go by the server's own copy.
    pub fn get() -> &'static Self {
        // Tests have no start at which to install it.
        #[cfg(any(test, fuzzing))]
        crate::commands::table::install_registry();
        ORIGINAL.get().expect("the registry is installed at start")
    }

    /// Makes [`Registry::get`] give what `build` does, unless that has been done.
    pub fn install(build: impl FnOnce() -> Self) -> &'static Self {
        ORIGINAL.get_or_init(build)
    }

    /// A subcommand is named `container|name`, and is listed after its siblings if it comes later.
    pub fn new(
        entries: &[(Spec, Handler)],
        [check_watches, stop_listening]: [(Spec, Handler); 2],
    ) -> Self {
        let internal = |(spec, handler)| CommandEntry::new(spec, handler, INTERNAL, Vec::new());
        let mut registry = Self {
            all: Vec::new(),
            check_watches: internal(check_watches),
            stop_listening: internal(stop_listening),
            by_name: Box::new([None; TABLE_LEN]),
        };
        for &(spec, handler) in entries.iter().filter(|(spec, _)| !spec.name.contains('|')) {
            let belongs = |name: &str| {
                name.split_once('|').is_some_and(|(container, _)| container == spec.name)
            };
            let subcommands = entries
                .iter()
                .copied()
                .filter(|(sub, _)| belongs(sub.name))
                .map(|(mut subcommand, handler)| {
                    subcommand.inherit(&spec);
                    registry.add(subcommand, handler, Vec::new())
                })
                .collect();
            let command = registry.add(spec, handler, subcommands);
            registry.enter(command);
        }
        registry
    }

    /// A copy in which only `commands` can be found by name.
    pub fn reaching(&self, commands: impl Iterator<Item = &'static CommandEntry>) -> Self {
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
    pub fn resolve(&self, args: &Args) -> Result<&'static CommandEntry, Unresolved> {
        let mut command = self.find(&args[0]).ok_or(Unresolved::UnknownCommand)?;
        if !command.subcommands.is_empty()
            && let Some(name) = args.get(1)
        {
            command = command.subcommand(name).ok_or(Unresolved::UnknownSubcommand(command))?;
        }
        if command.spec.arity.allows(args.len()) {
            Ok(command)
        } else {
            Err(Unresolved::WrongArity(command))
        }
    }
}
