//! Client-side caching: telling clients when keys that they may have cached change.
//!
//! A key's shard remembers who read it, and forgets them once they are told. As in Redis, keys
//! are tracked by name alone, whatever their database.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use shardis_shard::keyspace::{Event, EventClass};
use shardis_shard::{Db, ShardId};

use super::{Audience, Content, PubSubTable, Push, Pushes, ShardExtension};
use crate::base::clock::OrderKey;
use crate::base::ids::ClientId;
use crate::state::clients::Client;
use crate::state::clients::tracking::{Mode, Tracking};

/// The keys of one shard that clients have read.
#[derive(Default)]
pub struct TrackedKeys {
    readers: BTreeMap<Box<[u8]>, BTreeMap<ClientId, Weak<Client>>>,
    items: usize,
    /// Eviction walks the keys in a circle, from here.
    last_evicted: Box<[u8]>,
}

impl TrackedKeys {
    pub fn key_count(&self) -> usize {
        self.readers.len()
    }

    /// Pairs of a key and a reader.
    pub fn item_count(&self) -> usize {
        self.items
    }

    fn add(&mut self, key: &[u8], client: &Arc<Client>) {
        let readers = match self.readers.get_mut(key) {
            Some(readers) => readers,
            None => self.readers.entry(key.into()).or_default(),
        };
        if !readers.contains_key(&client.id) {
            self.items -= readers.len();
            // A key that never changes would otherwise collect every client that ever read it.
            if readers.len() >= 64 && readers.len().is_power_of_two() {
                readers.retain(|_, reader| reader.strong_count() > 0);
            }
            readers.insert(client.id, Arc::downgrade(client));
            self.items += readers.len();
        }
    }

    /// Forgets a key and tells its readers, except `author` if it has asked not to be.
    fn invalidate(
        &mut self,
        key: &[u8],
        author: Option<ClientId>,
        order_key: OrderKey,
        pushes: &mut Pushes,
    ) {
        let readers = self.readers.remove(key).unwrap_or_default();
        self.items -= readers.len();
        for reader in readers.values().filter_map(Weak::upgrade) {
            let wants = |tracking: &Tracking| {
                tracking.mode != Mode::Broadcast && !(tracking.no_loop && author == Some(reader.id))
            };
            tell(&reader, wants, Content::Invalidation(Some(key.into())), order_key, pushes);
        }
    }

    fn evict_down_to(&mut self, keys_max: usize, order_key: OrderKey, pushes: &mut Pushes) {
        while self.readers.len() > keys_max {
            let later = self
                .readers
                .range::<[u8], _>((Bound::Excluded(&*self.last_evicted), Bound::Unbounded));
            let Some((key, _)) = later.chain(&self.readers).next() else { break };
            let key = key.clone();
            self.invalidate(&key, None, order_key, pushes);
            self.last_evicted = key;
        }
    }
}

/// Sends `content` where the client wants its invalidations, if it is tracking and `wants` this one.
fn tell(
    client: &Arc<Client>,
    wants: impl FnOnce(&Tracking) -> bool,
    content: Content,
    order_key: OrderKey,
    pushes: &mut Pushes,
) {
    let mut profile = client.profile();
    let Some(tracking) = profile.tracking.as_mut().filter(|tracking| wants(tracking)) else {
        return;
    };
    let (receiver, content) = match &mut tracking.redirect {
        None => (client.clone(), content),
        Some(redirect) => {
            let is_there = |it: &Arc<Client>| !it.is_killed() && !it.activity.has_quit.load(SeqCst);
            match redirect.client.upgrade().filter(is_there) {
                Some(receiver) => (receiver, content),
                None => {
                    redirect.is_broken = true;
                    (client.clone(), Content::RedirectBroken(redirect.id))
                }
            }
        }
    };
    pushes.add(
        receiver.address().thread,
        Push { order_key, audience: Audience::Client(receiver), content },
    );
}

/// Notes that `client` has read a key, in a command that did or did not follow CLIENT CACHING.
pub fn remember(
    db: &mut Db,
    pushes: &mut Pushes,
    order_key: OrderKey,
    client: &Arc<Client>,
    key: &[u8],
    follows_caching: bool,
) {
    let mode = client.profile().tracking.as_ref().map(|tracking| tracking.mode);
    if matches!(
        (mode, follows_caching),
        (Some(Mode::Reads), _) | (Some(Mode::OptIn), true) | (Some(Mode::OptOut), false)
    ) {
        let shard = db.shard_of(key);
        let (id, ShardExtension { table, tracked, .. }) =
            (shard.id(), ShardExtension::of_mut(shard));
        tracked.add(key, client);
        tracked.evict_down_to(table.tracked_keys_max(id), order_key, pushes);
    }
}

/// Applies a lowered `tracking-table-max-keys`.
pub fn enforce_limit(db: &mut Db, pushes: &mut Pushes, order_key: OrderKey) {
    for shard in db.shards_mut() {
        let (id, ShardExtension { table, tracked, .. }) =
            (shard.id(), ShardExtension::of_mut(shard));
        tracked.evict_down_to(table.tracked_keys_max(id), order_key, pushes);
    }
}

pub fn invalidate(
    db: &mut Db,
    pushes: &mut Pushes,
    order_key: OrderKey,
    key: &[u8],
    event: Event,
    author: Option<ClientId>,
) {
    if !event.modifies() {
        return;
    }
    // The command that finds a key expired did not change it.
    let author =
        author.filter(|_| event.class() != EventClass::Expired && event != Event::HExpired);
    let ShardExtension { table, tracked, .. } = ShardExtension::of_mut(db.shard_of(key));
    tracked.invalidate(key, author, order_key, pushes);
    for (prefix, clients) in table.prefixes.iter().filter(|(prefix, _)| key.starts_with(prefix)) {
        for client in clients {
            let wants = |tracking: &Tracking| !(tracking.no_loop && author == Some(client.id));
            let content = Content::PrefixInvalidation { prefix: prefix.clone(), key: key.into() };
            tell(client, wants, content, order_key, pushes);
        }
    }
}

/// For a flush. It runs on every shard, and the first speaks for them all.
pub fn invalidate_all(db: &mut Db, pushes: &mut Pushes, order_key: OrderKey) {
    for shard in db.shards_mut() {
        let is_first = shard.id() == ShardId::default();
        let ShardExtension { table, tracked, .. } = ShardExtension::of_mut(shard);
        *tracked = TrackedKeys::default();
        for client in table.trackers.values().filter(|_| is_first) {
            tell(client, |_| true, Content::Invalidation(None), order_key, pushes);
        }
    }
}

/// Replaces a client's options; `None` turns its tracking off.
pub fn set(table: &mut PubSubTable, client: &Arc<Client>, new: Option<Tracking>) {
    let mut profile = client.profile();
    for prefix in profile.tracking.iter().flat_map(|old| &old.prefixes) {
        let clients = table.prefixes.entry(prefix.clone()).or_default();
        clients.retain(|other| other.id != client.id);
        if clients.is_empty() {
            table.prefixes.remove(prefix);
        }
    }
    table.trackers.remove(&client.id);
    if let Some(new) = &new {
        table.trackers.insert(client.id, client.clone());
        new.prefixes.iter().for_each(|prefix| {
            table.prefixes.entry(prefix.clone()).or_default().push(client.clone())
        });
    }
    profile.tracking = new;
}
