//! Changing users, and holding open connections to the change.
//!
//! The thread that makes a change closes connections and refuses blocked clients before it
//! replies, so nothing published or pushed afterwards reaches them. A request that was admitted
//! just before may still subscribe or block, so each connection's own thread looks again once it
//! has nothing in flight.

use std::sync::Arc;

use shardis_shard::command::encode_error;

use super::permissions::refuse;
use crate::engine::core::Core;
use crate::engine::runner::ThreadContext;
use crate::state::acl::{CheckContext, UserEdit, UserId, Users};
use crate::state::clients::{Client, Session};

#[derive(PartialEq, Eq)]
pub enum Verdict {
    Good,
    /// Its user is gone, or has lost a channel that it is subscribed to.
    MustClose,
}

/// Replaces the users with what `edit` makes of them, unless it fails. The `caller`, if it has
/// to close, is answered first.
pub fn change<T, E>(
    context: &mut ThreadContext,
    mut caller: Option<&mut Session>,
    edit: impl FnOnce(&mut UserEdit) -> Result<T, E>,
) -> Result<T, E> {
    let core = context.core;
    let _changing = core.acl.lock_changes();
    let mut edited = UserEdit::of(&core.users.get());
    let outcome = edit(&mut edited)?;
    let (new, narrowed) = edited.finish();
    let new = Arc::new(new);
    core.users.set(new.clone());
    for client in narrowed.into_iter().flat_map(|user| clients_of(core, user)) {
        if reconsider(context, &new, &client) == Verdict::MustClose {
            match caller.as_mut().filter(|caller| caller.client.id == client.id) {
                Some(caller) => caller.closing = true,
                None => context.kill(&client),
            }
        }
        context.recheck(&client);
    }
    Ok(outcome)
}

fn clients_of(core: &Core, user: UserId) -> Vec<Arc<Client>> {
    if user == UserId::DEFAULT {
        let all = core.clients.list().into_iter();
        return all.filter(|client| client.login.user_id() == user).collect();
    }
    let ids = core.acl.logins.clients_of(user).into_iter();
    ids.filter_map(|id| core.clients.find(id)).collect()
}

/// Checks what a client is subscribed to and blocked on. A command that it may no longer run is
/// left with a refusal, which its thread is to deliver.
pub fn reconsider(context: &ThreadContext, users: &Users, client: &Arc<Client>) -> Verdict {
    let id = client.login.user_id();
    let (user, profile) = (users.get(id), client.profile());
    if !users.has(id) || !user.allows_subscriptions(&profile.subscriptions) {
        return Verdict::MustClose;
    }
    let waiter = profile.waiter.clone();
    drop(profile);
    if let Some(waiter) = waiter
        && let (spec, args) = waiter.request()
        && let Some(command) = context.core.registry.all.iter().find(|it| it.spec.name == spec.name)
        && let Err(denial) = user.check(command, &args)
    {
        waiter.refuse(|| {
            let error = refuse(context, client, (command, &args), denial, CheckContext::Request);
            encode_error(&error.wording(spec.name))
        });
    }
    Verdict::Good
}
