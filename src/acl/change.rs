//! Changing users, and holding open connections to the change.
//!
//! The thread that makes a change closes connections and refuses blocked clients before it
//! replies, so nothing published or pushed afterwards reaches them. A request that was admitted
//! just before may still subscribe or block, so each connection's own thread looks again once it
//! has nothing in flight.

use std::sync::Arc;

use shardis_shard::command::encode_error;

use super::denial::Occasion;
use super::permissions::refuse;
use super::users::Users;
use crate::clients::{Client, Session};
use crate::ordering::{Notice, Post};

#[derive(PartialEq, Eq)]
pub enum Standing {
    Good,
    /// Its user is gone, or has lost a channel that it is subscribed to.
    MustClose,
}

/// Replaces the users with what `edit` makes of them, unless it fails. The `caller`, if it has
/// to close, is answered first.
pub fn change<T, E>(
    post: &mut Post,
    mut caller: Option<&mut Session>,
    edit: impl FnOnce(&mut Users) -> Result<T, E>,
) -> Result<T, E> {
    let server = post.server;
    let _changing = server.acl.lock_changes();
    let old = server.config().access.users.clone();
    let mut new = Users::clone(&old);
    let outcome = edit(&mut new)?;
    let new = Arc::new(new);
    server.set_users(new.clone());
    for client in server.clients.list() {
        let id = client.login.user_id();
        if !new.differs(&old, id) || new.get(id).is_unrestricted() {
            continue;
        }
        if reconsider(post, &new, &client) == Standing::MustClose {
            match caller.as_mut().filter(|caller| caller.client.id == client.id) {
                Some(caller) => caller.closing = true,
                None => post.kill(&client),
            }
        }
        let seat = client.seat();
        post.notify(seat.thread, Notice::Look(seat.key));
    }
    Ok(outcome)
}

/// Checks what a client is subscribed to and blocked on. A command that it may no longer run is
/// left with a refusal, which its thread is to deliver.
pub fn reconsider(post: &Post, users: &Users, client: &Arc<Client>) -> Standing {
    let id = client.login.user_id();
    let (user, profile) = (users.get(id), client.profile());
    if !users.has(id) || !user.allows_subscriptions(&profile.subscriptions) {
        return Standing::MustClose;
    }
    let waiter = profile.waiter.clone();
    drop(profile);
    if let Some(waiter) = waiter
        && let (spec, args) = waiter.request()
        && let Some(command) = post.server.registry.all.iter().find(|it| it.spec.name == spec.name)
        && let Err(denial) = user.check(command, &args)
    {
        waiter.refuse(|| {
            let error = refuse(post, client, (command, &args), denial, Occasion::Request);
            encode_error(&error.wording(spec.name))
        });
    }
    Standing::Good
}
