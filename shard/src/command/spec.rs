//! A command's table entry, which drives arity checks, routing, ACLs, COMMAND, HELP and the manual.

use super::{Args, KeyFinder, KeyFlag, KeySpec, Protocol, StartKeys};

/// How many arguments a command takes, its name included.
#[derive(Clone, Copy, Debug)]
pub enum Arity {
    Exactly(usize),
    AtLeast(usize),
}

impl Arity {
    #[inline]
    pub fn allows(self, count: usize) -> bool {
        match self {
            Self::Exactly(wanted) => count == wanted,
            Self::AtLeast(least) => count >= least,
        }
    }
}

/// Declares an enum whose variants have a name on the wire.
macro_rules! named {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($variant,)* }

        impl $name {
            /// In the order in which Redis lists them.
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $text,)* }
            }
        }
    };
}

named! {
    Flag {
        Write = "write",
        ReadOnly = "readonly",
        DenyOom = "denyoom",
        Admin = "admin",
        PubSub = "pubsub",
        NoScript = "noscript",
        Blocking = "blocking",
        Loading = "loading",
        Stale = "stale",
        SkipMonitor = "skip_monitor",
        SkipSlowlog = "skip_slowlog",
        Asking = "asking",
        Fast = "fast",
        NoAuth = "no_auth",
        NoMandatoryKeys = "no_mandatory_keys",
        NoAsyncLoading = "no_async_loading",
        NoMulti = "no_multi",
        AllowBusy = "allow_busy",
        // The rest are our own, and COMMAND does not show them.
        Protected = "protected",
        RunsScript = "runs_script",
        // May change which shards a script or function needs.
        ReroutesScripts = "reroutes_scripts",
        // Runs at once inside MULTI.
        NotQueued = "not_queued",
        // Allowed on a RESP2 connection that has subscriptions.
        WhileSubscribed = "while_subscribed",
        // Changes which pushes its connection gets.
        Listens = "listens",
        // No write, but the journal may hear of it.
        Journalled = "journalled",
        // Refused like a write while the disk fails, so that a health check learns of that.
        ProbesDisk = "probes_disk",
        // Not `Fast`, but its work is in proportion to its request, its reply or what it frees.
        Light = "light",
        // Shows the replication offset, so it waits for the journal to be merged.
        ReportsOffset = "reports_offset",
        // Runs the commands that MULTI has queued.
        RunsQueued = "runs_queued",
        // Works on whichever keys of a migrating slot are here.
        MovesKeys = "moves_keys",
        // Takes SORT's BY and GET patterns, which can reach any key.
        SortPatterns = "sort_patterns",
        // Runs only once its connection's subscriptions and tracking have been ended.
        StopsListening = "stops_listening",
        // An ASKING, or a CLIENT CACHING, before it still holds for the command after it.
        KeepsAsking = "keeps_asking",
        KeepsCaching = "keeps_caching",
    }
}

const _: () = assert!(Flag::ALL.len() <= u64::BITS as usize, "a command's flags are one word");

impl Flag {
    pub fn is_public(self) -> bool {
        (self as u32) < Self::Protected as u32
    }
}

named! {
    /// The chapter of the manual that a command belongs to.
    Group {
        Generic = "generic",
        String = "string",
        List = "list",
        Set = "set",
        SortedSet = "sorted-set",
        Hash = "hash",
        Bitmap = "bitmap",
        HyperLogLog = "hyperloglog",
        Geo = "geo",
        Stream = "stream",
        Connection = "connection",
        Server = "server",
        PubSub = "pubsub",
        Transactions = "transactions",
        Scripting = "scripting",
        Cluster = "cluster",
    }
}

named! {
    /// An ACL category.
    Category {
        Keyspace = "keyspace",
        Read = "read",
        Write = "write",
        Set = "set",
        SortedSet = "sortedset",
        List = "list",
        Hash = "hash",
        String = "string",
        Bitmap = "bitmap",
        HyperLogLog = "hyperloglog",
        Geo = "geo",
        Stream = "stream",
        PubSub = "pubsub",
        Admin = "admin",
        Fast = "fast",
        Slow = "slow",
        Blocking = "blocking",
        Dangerous = "dangerous",
        Connection = "connection",
        Transaction = "transaction",
        Scripting = "scripting",
    }
}

impl Group {
    /// The category that the group's commands have unless their entry lists others.
    fn category(self) -> Option<Category> {
        Some(match self {
            Self::Generic => Category::Keyspace,
            Self::String => Category::String,
            Self::List => Category::List,
            Self::Set => Category::Set,
            Self::SortedSet => Category::SortedSet,
            Self::Hash => Category::Hash,
            Self::Bitmap => Category::Bitmap,
            Self::HyperLogLog => Category::HyperLogLog,
            Self::Geo => Category::Geo,
            Self::Stream => Category::Stream,
            Self::Connection => Category::Connection,
            Self::Transactions => Category::Transaction,
            Self::Scripting => Category::Scripting,
            Self::Server | Self::PubSub | Self::Cluster => return None,
        })
    }
}

/// How the replies of a command's separate parts become one. An error in any part is the reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Merge {
    /// Every part that has a reply says the same.
    Same,
    Sum,
    /// The parts are arrays, joined in order.
    Concat,
    /// A part may put a rank before its reply. The lowest wins, or without any, the first reply.
    Lowest,
}

/// Which shards a command needs.
#[derive(Clone, Copy)]
pub enum Route {
    /// The owner of the argument at this index.
    Key(usize),
    /// The owners of its keys, together; any shard if it has none.
    Keys,
    /// The owners of its keys and the first shard, together.
    KeysAndFirstShard,
    /// As `Keys`, but if it then gives no reply, it has done nothing and runs again on every shard.
    KeysThenAll,
    /// Each key's owner, separately: the command is the same as one call for each key, with
    /// `stride` arguments apiece.
    PerKey { stride: usize, merge: Merge },
    /// Every shard, separately.
    EveryShard(Merge),
    /// Every shard, together.
    AllShards,
    /// The owner of the cluster slot whose number is the argument at this index.
    Slot(usize),
    /// One shard after another, from the one that the cursor at this index has reached. Each holds
    /// no other up, and the command runs there with the new cursor and the `COUNT` that is left.
    Scan(usize),
    /// Depends on the arguments.
    Chosen(fn(&Args) -> Route),
}

/// Which arguments name channels that the user must have access to.
#[derive(Clone, Copy)]
pub enum Channels {
    None,
    First,
    All,
    /// All of them, as patterns.
    Patterns,
}

/// Gives, in order, the indexes of the arguments that MONITOR and SLOWLOG must not show.
pub type SecretFinder = fn(&Args) -> Vec<usize>;

/// What a request will change about its connection, if it succeeds.
#[derive(Clone, Copy)]
pub enum SessionChange {
    Database(i64),
    Protocol(Protocol),
    /// Whether the next command's keys are to be tracked.
    Caching(bool),
}

#[derive(Clone, Copy)]
pub struct Spec {
    /// In lower case; `object|encoding` for a subcommand.
    pub name: &'static str,
    pub arity: Arity,
    pub group: Group,
    /// The Redis version that introduced it.
    pub since: &'static str,
    /// The arguments after the name.
    pub syntax: &'static str,
    pub summary: &'static str,
    pub keys: &'static [KeySpec],
    pub route: Route,
    /// Hints for cluster clients and proxies.
    pub tips: &'static [&'static str],
    pub channels: Channels,
    pub secrets: SecretFinder,
    /// For a command that runs a script: whether the request's script promises not to write.
    pub declares_no_writes: fn(&Args) -> bool,
    /// For a command with [`Flag::ReroutesScripts`]: whether this request may.
    pub reroutes_scripts: fn(&Args) -> bool,
    /// For the commands that follow it in a transaction, which run before it does.
    pub session_change: fn(&Args) -> Option<SessionChange>,
    flags: u64,
    categories: Option<&'static [Category]>,
    key_finder: Option<KeyFinder>,
}

impl Spec {
    #[inline]
    pub fn has(&self, flag: Flag) -> bool {
        self.flags & (1 << flag as u32) != 0
    }

    #[inline]
    pub fn has_any<const N: usize>(&self, flags: [Flag; N]) -> bool {
        self.flags & flags.iter().fold(0, |mask, &flag| mask | 1 << flag as u32) != 0
    }

    /// For a subcommand: takes over the flag that holds for all of its container.
    pub fn inherit(&mut self, container: &Self) {
        self.flags |= container.flags & 1 << Flag::KeepsCaching as u32;
    }

    #[inline]
    pub fn changes_subscriptions(&self) -> bool {
        self.has(Flag::Listens) && self.has(Flag::PubSub)
    }

    pub fn may_write(&self) -> bool {
        self.has_any([Flag::Write, Flag::RunsScript])
    }

    #[inline]
    pub fn may_be_journalled(&self) -> bool {
        self.has_any([Flag::Write, Flag::RunsScript, Flag::Journalled])
    }

    pub fn is_in(&self, category: Category) -> bool {
        let implied = match category {
            Category::Read => self.has(Flag::ReadOnly) && self.group != Group::Scripting,
            Category::PubSub => self.has(Flag::PubSub),
            Category::Write => self.has(Flag::Write),
            Category::Admin | Category::Dangerous => self.has(Flag::Admin),
            Category::Fast => self.has(Flag::Fast),
            Category::Slow => !self.has(Flag::Fast),
            Category::Blocking => self.has(Flag::Blocking),
            _ => false,
        };
        let listed = self.categories.map(|listed| listed.contains(&category));
        implied || listed.unwrap_or(self.group.category() == Some(category))
    }

    /// Reports the index and use of each key in `args`.
    #[inline]
    pub fn each_key(&self, args: &Args, mut visit: impl FnMut(usize, &'static [KeyFlag])) {
        if let Some(finder) = self.key_finder {
            return finder(args, &mut visit);
        }
        for spec in self.keys {
            spec.indexes(args).for_each(|index| visit(index, spec.flags));
        }
    }
}

/// A table entry: a [`Spec`] and its handler.
#[derive(Clone, Copy)]
pub struct Command<H> {
    pub spec: Spec,
    /// A container of subcommands has none.
    pub run: Option<H>,
}

impl<H: Copy> Command<H> {
    pub const fn new(name: &'static str, arity: Arity, run: H) -> Self {
        let mut command = Self::container(name);
        command.spec.arity = arity;
        command.spec.categories = None;
        command.run = Some(run);
        command
    }

    /// A name that only holds subcommands. Its HELP is made from their entries.
    pub const fn container(name: &'static str) -> Self {
        let spec = Spec {
            name,
            arity: Arity::AtLeast(2),
            group: Group::Server,
            since: "",
            syntax: "",
            summary: "",
            keys: &[],
            route: Route::Keys,
            tips: &[],
            channels: Channels::None,
            secrets: |_| Vec::new(),
            declares_no_writes: |_| false,
            reroutes_scripts: |_| false,
            session_change: |_| None,
            flags: 0,
            categories: Some(&[]),
            key_finder: None,
        };
        Self { spec, run: None }
    }

    pub const fn about(mut self, group: Group, since: &'static str, summary: &'static str) -> Self {
        (self.spec.group, self.spec.since, self.spec.summary) = (group, since, summary);
        self
    }

    pub const fn syntax(mut self, syntax: &'static str) -> Self {
        self.spec.syntax = syntax;
        self
    }

    pub const fn flags(mut self, mut flags: &[Flag]) -> Self {
        while let [flag, rest @ ..] = flags {
            self.spec.flags |= 1 << *flag as u32;
            flags = rest;
        }
        self
    }

    pub const fn keys(mut self, keys: &'static [KeySpec]) -> Self {
        self.spec.keys = keys;
        if let ([KeySpec { start: StartKeys::Index(index), find: KeySpec::ONE, .. }], Route::Keys) =
            (keys, self.spec.route)
        {
            self.spec.route = Route::Key(*index);
        }
        self
    }

    /// Finds the keys by code. The specifications given to [`Command::keys`] then only describe.
    pub const fn key_finder(mut self, finder: KeyFinder) -> Self {
        self.spec.key_finder = Some(finder);
        self
    }

    /// Replaces the route that [`Command::keys`] implies.
    pub const fn route(mut self, route: Route) -> Self {
        self.spec.route = route;
        self
    }

    /// Replaces the group's category. Those that flags imply stay.
    pub const fn categories(mut self, categories: &'static [Category]) -> Self {
        self.spec.categories = Some(categories);
        self
    }

    pub const fn channels(mut self, channels: Channels) -> Self {
        self.spec.channels = channels;
        self
    }

    pub const fn secrets(mut self, finder: SecretFinder) -> Self {
        self.spec.secrets = finder;
        self
    }

    pub const fn declares_no_writes(mut self, test: fn(&Args) -> bool) -> Self {
        self.spec.declares_no_writes = test;
        self
    }

    pub const fn reroutes_scripts(mut self, test: fn(&Args) -> bool) -> Self {
        self.spec.reroutes_scripts = test;
        self.flags(&[Flag::ReroutesScripts])
    }

    pub const fn changes_session(mut self, change: fn(&Args) -> Option<SessionChange>) -> Self {
        self.spec.session_change = change;
        self
    }

    pub const fn tips(mut self, tips: &'static [&'static str]) -> Self {
        self.spec.tips = tips;
        self
    }
}
