//! A client's permissions away from admission, and the record of what it was denied.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use shardis_shard::command::{Args, Arity, CommandError, OwnedArgs};

use crate::base::clock;
use crate::base::versioned::Cached;
use crate::engine::core::Core;
use crate::engine::runner::ThreadContext;
use crate::state::acl::log::{Event, Reason};
use crate::state::acl::{CheckContext, Denial, KeyRights, User, UserId, Users};
use crate::state::clients::describe::describe;
use crate::state::clients::transaction::Transaction;
use crate::state::clients::{Client, Session};
use crate::state::registry::CommandEntry;

/// Counted by its thread alone, where a clone of the `Arc` would write to a shared line.
type LocalUsers = Rc<Arc<Users>>;

pub fn current_users(core: &'static Core) -> LocalUsers {
    thread_local! {
        static CACHE: RefCell<Option<(Cached<Users>, LocalUsers)>> = const { RefCell::new(None) };
    }
    CACHE.with_borrow_mut(|cache| {
        let (users, local) = cache.get_or_insert_with(|| (Cached::new(&core.users), Rc::default()));
        let users = users.current();
        if !Arc::ptr_eq(users, local) {
            *local = Rc::new(users.clone());
        }
        local.clone()
    })
}

/// What a client may do as of one moment, so that a change cannot stop a script halfway.
pub struct Permissions {
    users: LocalUsers,
    id: UserId,
}

impl Permissions {
    /// `None` if it may do everything.
    #[inline]
    pub fn limiting(core: &'static Core, client: &Client) -> Option<Self> {
        let permissions = Self { users: current_users(core), id: client.login.user_id() };
        (!permissions.user().is_unrestricted()).then_some(permissions)
    }

    #[inline]
    pub fn user(&self) -> &User {
        self.users.get(self.id)
    }

    /// For `redis.acl_check_cmd`, which also takes a command with too few arguments.
    pub fn would_allow(&self, command: &CommandEntry, args: &Args) -> bool {
        let (Arity::Exactly(least) | Arity::AtLeast(least)) = command.spec.arity;
        let padding = std::iter::repeat_n(&b""[..], least.saturating_sub(args.len()));
        let padded: OwnedArgs = args.iter().chain(padding).collect();
        match self.user().check(command, &padded.args()) {
            Err(Denial::Key(index) | Denial::Channel(index)) => index >= args.len(),
            verdict => verdict.is_ok(),
        }
    }

    /// For the handler of the command that `args` name, if it finds its keys as it runs.
    pub fn key_filter<'a>(
        &'a self,
        command: &'a CommandEntry,
        args: &'a Args,
        needed: KeyRights,
    ) -> impl Fn(&[u8]) -> bool + 'a {
        move |key| self.user().allows_found_key(command, args, key, needed)
    }
}

/// Makes the connection this user's, or records the failure. `args` are its AUTH or HELLO.
pub fn log_in(
    session: &mut Session,
    context: &ThreadContext,
    args: &Args,
    (name, password): (&[u8], &[u8]),
) -> bool {
    let users = current_users(context.core);
    let Some(user) = users.authenticate(name, password) else {
        record(
            context,
            &session.client,
            Event::new(Reason::Auth, session.check_context(), &args[0], name),
        );
        return false;
    };
    session.client.login.switch_to(user, session.client.id, &context.core.acl.logins);
    session.authenticated = true;
    true
}

/// By index, the errors for the queued commands that the client may not run after all.
#[inline]
pub fn refusals_at_exec(
    context: &ThreadContext,
    client: &Arc<Client>,
    transaction: &Transaction,
) -> BTreeMap<usize, Vec<u8>> {
    let Some(permissions) = Permissions::limiting(context.core, client) else {
        return BTreeMap::new();
    };
    let refusal = |(index, (command, args))| {
        let denial = permissions.user().check_to_run(command, &args).err()?;
        Some((
            index,
            refuse(context, client, (command, &args), denial, CheckContext::Exec).wording(""),
        ))
    };
    transaction.commands().enumerate().filter_map(refusal).collect()
}

/// Records a denial, and gives the error for it.
#[cold]
pub fn refuse(
    context: &ThreadContext,
    client: &Arc<Client>,
    (command, args): (&CommandEntry, &Args),
    denial: Denial,
    check_context: CheckContext,
) -> CommandError {
    if matches!(check_context, CheckContext::Request | CheckContext::Queueing) {
        // The log is to show this command as the client's latest, though it does not run.
        client.activity.last_command.store(command.number + 1, Relaxed);
    }
    let user = client.login.user_name();
    let logged = match denial {
        Denial::Command => Some((Reason::Command, command.spec.name.as_bytes())),
        Denial::Key(index) => Some((Reason::Key, &args[index])),
        Denial::Channel(index) => Some((Reason::Channel, &args[index])),
        Denial::Sort(_) => None,
    };
    if let Some((reason, object)) = logged {
        record(context, client, Event::new(reason, check_context, object, &user));
    }
    denial.error(&user, command, check_context)
}

fn record(context: &ThreadContext, client: &Arc<Client>, event: Event) {
    context.counters.add(event.reason.counter(), 1);
    let len_max = context.core.config().access.log_len_max;
    let mut description = String::new();
    describe(client, context.core.registry, &mut description);
    description.pop();
    context.core.acl.log.add(event, description, clock::unix_micros() / 1000, len_max);
}
