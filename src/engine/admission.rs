//! Whether a request may run. That is decided once, before it is split among shards.

use std::time::Duration;

use shardis_shard::command::Flag::*;
use shardis_shard::command::{Arg, Args, CommandError, Protocol, Reply, Spec, quoted};
use shardis_shard::{Slot, client_errors};

use crate::base::clock;
use crate::base::versioned::Cached;
use crate::config::{Config, Permission};
use crate::engine::access;
use crate::engine::core::Core;
use crate::engine::runner::{ThreadContext, routing};
use crate::state::acl::{Denial, User, Users};
use crate::state::admission_flags::{AdmissionFlag, Needs, RaisedFlags};
use crate::state::busy_scripts::ScriptKind;
use crate::state::clients::Session;
use crate::state::clients::transaction::Phase;
use crate::state::journal::Reader;
use crate::state::registry::{CommandEntry, Unresolved};
use crate::state::topology::{Redirect, Routes};

/// Why a request does not run.
#[derive(Clone, Copy)]
pub enum Refusal {
    Unresolved(Unresolved),
    Protected,
    NotAuthenticated,
    NotInTransaction,
    Denied(&'static CommandEntry, Denial),
    /// In cluster mode, its keys are not served here.
    Elsewhere(Redirect),
    WatchInTransaction,
    Subscribed(&'static CommandEntry),
    Busy(ScriptKind),
    Because(AdmissionFlag),
    /// Not yet: it stays in the input until a flag is lowered, and gets no answer meanwhile.
    Held,
    /// The same, until the journal has been merged.
    AheadOfJournal,
    /// The same, until the scripts that it could reroute have run.
    AheadOfCalls,
}

/// INFO has to answer even while the journal is stuck.
pub const OFFSET_PATIENCE: Duration = Duration::from_millis(100);

client_errors! {
    enum AccessError {
        NotAuthenticated => "NOAUTH Authentication required.",
        DebugDisabled => "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can run it from a local connection, otherwise you need to set this option in the configuration file, and then restart the server.",
        NotInTransaction => "ERR Command not allowed inside a transaction",
        WatchInTransaction => "ERR WATCH inside MULTI is not allowed",
    }
}

/// A thread's own handles to what admission reads.
pub struct Rules {
    core: &'static Core,
    config: Cached<Config>,
    users: Cached<Users>,
    routes: Option<Cached<Routes>>,
}

impl Rules {
    pub fn new(core: &'static Core) -> Self {
        let (config, users) = (Cached::new(&core.config), Cached::new(&core.users));
        Self { core, config, users, routes: core.routes.as_ref().map(Cached::new) }
    }

    #[inline]
    pub fn config(&mut self) -> &Config {
        self.config.current()
    }

    #[inline]
    pub fn users(&mut self) -> &Users {
        self.users.current()
    }
}

/// What decides a connection's next requests.
pub struct Admission<'a> {
    session: &'a Session,
    core: &'a Core,
    pub config: &'a Config,
    routes: Option<&'a Routes>,
    pub is_authenticated: bool,
    user: &'a User,
    busy: Option<ScriptKind>,
    admission_flags: RaisedFlags,
    /// Nothing about the connection or the server restricts it, unless the routes do.
    is_unrestricted: bool,
    /// Nor are there any routes.
    is_plain: bool,
}

impl<'a> Admission<'a> {
    #[inline]
    pub fn new(session: &'a Session, rules: &'a mut Rules) -> Self {
        let (core, config, users) = (rules.core, &**rules.config.current(), rules.users.current());
        let routes = rules.routes.as_mut().map(|routes| &**routes.current());
        let is_authenticated = session.may_run_commands(users);
        let (busy, admission_flags) = (core.busy.kind(), core.admission_flags.raised());
        let user = users.get(session.client.login.user_id());
        let is_unrestricted = is_authenticated
            && user.is_unrestricted()
            && session.transaction.is_none()
            && !session.is_subscribed
            && busy.is_none()
            && admission_flags.is_empty();
        let is_plain = is_unrestricted && routes.is_none();
        Self {
            session,
            core,
            config,
            routes,
            is_authenticated,
            user,
            busy,
            admission_flags,
            is_unrestricted,
            is_plain,
        }
    }

    /// In cluster mode, a command with keys comes with their slot.
    #[inline(always)]
    pub fn admit(&self, args: &Args) -> Result<(&'static CommandEntry, Option<Slot>), Refusal> {
        let command = self.core.registry.resolve(args).map_err(Refusal::Unresolved)?;
        if self.is_plain && !command.spec.has_any([Protected, ReportsOffset, ReroutesScripts]) {
            return Ok((command, None));
        }
        Ok((command, self.admit_with_checks(command, args)?))
    }

    fn admit_with_checks(
        &self,
        command: &'static CommandEntry,
        args: &Args,
    ) -> Result<Option<Slot>, Refusal> {
        let slot = match self.routes {
            Some(routes) => self.check_in_cluster(routes, command, args)?,
            None => self.check(command, args).map(|()| None)?,
        };
        if command.spec.has(RunsQueued) {
            self.session.client.activity.transaction_flags.set(self.admission_flags);
        }
        Ok(slot)
    }

    #[inline]
    fn check_in_cluster(
        &self,
        routes: &Routes,
        command: &'static CommandEntry,
        args: &Args,
    ) -> Result<Option<Slot>, Refusal> {
        let routed = routing::admit(routes, &command.spec, args, self.session);
        if !self.is_unrestricted
            || command.spec.has_any([Protected, ReportsOffset, ReroutesScripts])
        {
            match self.check(command, args) {
                // A redirection comes after these, and before all else.
                Err(
                    refusal @ (Refusal::Protected
                    | Refusal::NotAuthenticated
                    | Refusal::NotInTransaction
                    | Refusal::Denied(..)),
                ) => return Err(refusal),
                // The routes and the role are read apart, so one of them is just about to change.
                Err(Refusal::Because(AdmissionFlag::ReadOnly | AdmissionFlag::Stale))
                    if routes.topology.me().is_primary() =>
                {
                    return Err(Refusal::Held);
                }
                // The same for a script, which would be refused only as it ran.
                Ok(())
                    if command.spec.has(RunsScript)
                        && self.admission_flags.has(AdmissionFlag::ReadOnly)
                        && routes.topology.me().is_primary() =>
                {
                    return Err(Refusal::Held);
                }
                Err(refusal) if routed.is_ok() => return Err(refusal),
                _ => {}
            }
        }
        routed.map_err(Refusal::Elsewhere)
    }

    fn check(&self, command: &'static CommandEntry, args: &Args) -> Result<(), Refusal> {
        let (spec, session) = (&command.spec, self.session);
        let may_debug = match self.config.enable_debug_command {
            Permission::Everyone => true,
            Permission::LocalClients => session.client.endpoints.is_local,
            Permission::Nobody => false,
        };
        let in_transaction = session.transaction.is_some();
        let needs = self.needs(command);
        match self.busy {
            _ if spec.has(Protected) && !may_debug => Err(Refusal::Protected),
            _ if !self.is_authenticated && !spec.has(NoAuth) => Err(Refusal::NotAuthenticated),
            _ if in_transaction && spec.has(NoMulti) => Err(Refusal::NotInTransaction),
            _ if let Err(denial) = self.check_permissions(command, args) => {
                Err(Refusal::Denied(command, denial))
            }
            _ if session.is_subscribed
                && session.protocol == Protocol::Resp2
                && !spec.has(WhileSubscribed) =>
            {
                Err(Refusal::Subscribed(command))
            }
            _ if let Some(flag) = self.admission_flags.refusing(needs) => {
                Err(Refusal::Because(flag))
            }
            Some(kind) if !spec.has(AllowBusy) => Err(Refusal::Busy(kind)),
            _ if in_transaction && spec.has(NotQueued) && command.needs_shards() => {
                Err(Refusal::WatchInTransaction)
            }
            _ if self.admission_flags.holds(needs)
                && self.admission_flags.holds(self.declared_needs(command, args)) =>
            {
                Err(Refusal::Held)
            }
            _ if needs.may_be_journalled && self.meets_large_key(command, args) => {
                Err(Refusal::Held)
            }
            _ if spec.has(ReportsOffset) && !in_transaction && self.offset_may_lag() => {
                Err(Refusal::AheadOfJournal)
            }
            _ if spec.has_any([ReroutesScripts, RunsQueued])
                && self.may_overtake_calls(command, args) =>
            {
                Err(Refusal::AheadOfCalls)
            }
            _ => Ok(()),
        }
    }

    /// See [`crate::state::rerouting`].
    fn may_overtake_calls(&self, command: &CommandEntry, args: &Args) -> bool {
        let reroutes = match self.session.transaction {
            Some(_) => self.queued(command).any(|(it, args)| (it.spec.reroutes_scripts)(&args)),
            None => (command.spec.reroutes_scripts)(args),
        };
        reroutes
            && self.core.map.shard_count() > 1
            && !self.session.announcement.as_ref().is_some_and(|it| it.is_drained())
    }

    fn offset_may_lag(&self) -> bool {
        let is_pending =
            |ns| !self.core.journal.has_merged(ns) && clock::since(ns) < OFFSET_PATIENCE;
        self.core.journal.expects(Reader::Replicas)
            && self.session.awaits_merge_of_ns.is_none_or(is_pending)
    }

    #[inline]
    fn check_permissions(&self, command: &CommandEntry, args: &Args) -> Result<(), Denial> {
        match self.session.transaction {
            _ if self.user.is_unrestricted() => Ok(()),
            Some(_) => self.user.check(command, args),
            None => self.user.check_to_run(command, args),
        }
    }

    /// The commands that it runs, if it is EXEC.
    fn queued(
        &self,
        command: &CommandEntry,
    ) -> impl Iterator<Item = (&'static CommandEntry, Args<'a>)> {
        let transaction =
            self.session.transaction.as_ref().filter(|_| command.spec.has(RunsQueued));
        transaction.into_iter().flat_map(|transaction| transaction.commands())
    }

    /// Whether it would change a large value that a snapshot has yet to save.
    fn meets_large_key(&self, command: &CommandEntry, args: &Args) -> bool {
        let meets = |it: &CommandEntry, args: &Args| {
            it.spec.may_write() && self.core.large_keys.must_wait(&it.spec, args)
        };
        self.admission_flags.has(AdmissionFlag::LargeKeysUnsaved)
            && match &self.session.transaction {
                Some(queued) => {
                    command.spec.has(RunsQueued)
                        && queued.commands().any(|(it, args)| meets(it, &args))
                }
                None => meets(command, args),
            }
    }

    fn needs(&self, command: &CommandEntry) -> Needs {
        let queued = self.queued(command).map(|(it, _)| Needs::of(&it.spec));
        queued.fold(Needs::of(&command.spec), Needs::union)
    }

    /// Takes scripts at their word, which means looking them up.
    #[cold]
    fn declared_needs(&self, command: &CommandEntry, args: &Args) -> Needs {
        let of = |spec: &Spec, args: &Args| match Needs::of(spec) {
            needs if (spec.declares_no_writes)(args) => {
                Needs { may_be_journalled: false, may_need_memory: false, ..needs }
            }
            needs => needs,
        };
        let queued = self.queued(command).map(|(it, args)| of(&it.spec, &args));
        queued.fold(of(&command.spec, args), Needs::union)
    }
}

impl Refusal {
    /// Writes the error. Inside MULTI a refusal also dooms the transaction.
    pub fn answer(
        self,
        context: &ThreadContext,
        session: &mut Session,
        args: &Args,
        reply: &mut Reply,
    ) {
        // A web page can make a browser send commands in the body of an HTTP request.
        if args[0].is("post") || args[0].is("host:") {
            log::debug!("Closing client {}, which speaks HTTP", session.client.id.0);
            return session.closing = true;
        }
        let name = if let Self::Unresolved(Unresolved::WrongArity(command)) = self {
            command.spec.name
        } else {
            ""
        };
        let wording = self.error(context, session, args).wording(name);
        if context.core.registry.find(&args[0]).is_some_and(|it| it.spec.has(RunsQueued)) {
            session.end_transaction();
            if let Self::Elsewhere(_) = self {
                return reply.error(&wording);
            }
            let reason = wording.strip_prefix(b"ERR ").unwrap_or(&wording);
            return reply
                .error(&[b"EXECABORT Transaction discarded because of: ", reason].concat());
        }
        if let Some(transaction) =
            session.transaction.as_mut().filter(|_| !matches!(self, Self::WatchInTransaction))
        {
            transaction.phase = Phase::Spoiled;
        }
        reply.error(&wording);
    }

    fn error(self, context: &ThreadContext, session: &Session, args: &Args) -> CommandError {
        match self {
            Self::Unresolved(Unresolved::UnknownCommand) => unknown_command(args),
            Self::Unresolved(Unresolved::UnknownSubcommand(container)) => {
                let advice = format!("'. Try {} HELP.", container.spec.name.to_uppercase());
                CommandError::worded(&[
                    b"ERR unknown subcommand '",
                    quoted(&args[1], 128),
                    advice.as_bytes(),
                ])
            }
            Self::Unresolved(Unresolved::WrongArity(_)) => CommandError::WrongArity,
            Self::Protected => AccessError::DebugDisabled.into(),
            Self::NotAuthenticated => AccessError::NotAuthenticated.into(),
            Self::NotInTransaction => AccessError::NotInTransaction.into(),
            Self::WatchInTransaction => AccessError::WatchInTransaction.into(),
            Self::Subscribed(command) => {
                let allowed = "only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context";
                format!("ERR Can't execute '{}': {allowed}", command.spec.name).into()
            }
            Self::Denied(command, denial) => access::refuse(
                context,
                &session.client,
                (command, args),
                denial,
                session.check_context(),
            ),
            Self::Elsewhere(redirect) => {
                let routes = context.core.routes();
                routes.expect("cluster mode is on").error(redirect, session.client.uses_tls())
            }
            Self::Busy(kind) => kind.busy_error(),
            Self::Because(flag) => flag.error(context.core.admission_flags),
            Self::Held | Self::AheadOfJournal | Self::AheadOfCalls => {
                unreachable!("a held request is not answered")
            }
        }
    }
}

fn unknown_command(args: &Args) -> CommandError {
    const QUOTED_LEN_MAX: usize = 128;
    let mut listed = Vec::new();
    for arg in args.from(1) {
        let Some(room @ 1..) = QUOTED_LEN_MAX.checked_sub(listed.len()) else { break };
        listed.extend([b"'", quoted(arg, room), b"' "].concat());
    }
    CommandError::worded(&[
        b"ERR unknown command '",
        quoted(&args[0], QUOTED_LEN_MAX),
        b"', with args beginning with: ",
        &listed,
    ])
}
