//! Client-side caching: telling clients when keys that they may have cached change.
//!
//! A key's shard remembers who read it, and forgets them once they are told. As in Redis, keys
//! are tracked by name alone, whatever their database.
//!
//! A shard takes a client's options from its own version of the table. Those in the client's
//! profile may be from a later change, which another shard has reached.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use rpds::RedBlackTreeMapSync;
use shardis_shard::keyspace::{Event, EventClass};
use shardis_shard::{Db, ShardId};

use super::{Audience, Content, PubSubTable, Push, Pushes, ShardExtension};
use crate::base::clock::OrderKey;
use crate::base::ids::ClientId;
use crate::state::clients::Client;
use crate::state::clients::tracking::{Mode, Tracking};

#[derive(Clone)]
pub struct Tracker {
    client: Arc<Client>,
    options: Arc<Tracking>,
}

pub type Trackers = RedBlackTreeMapSync<ClientId, Tracker>;

/// The keys of one shard that clients have read.
#[derive(Default)]
pub struct TrackedKeys {
    readers: BTreeMap<Box<[u8]>, BTreeSet<ClientId>>,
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

    fn add(&mut self, table: &PubSubTable, key: &[u8], client: ClientId) {
        let readers = match self.readers.get_mut(key) {
            Some(readers) => readers,
            None => self.readers.entry(key.into()).or_default(),
        };
        if !readers.contains(&client) {
            self.items -= readers.len();
            // A key that never changes would otherwise collect every client that ever read it.
            if readers.len() >= 64 && readers.len().is_power_of_two() {
                readers.retain(|reader| table.trackers.contains_key(reader));
            }
            readers.insert(client);
            self.items += readers.len();
        }
    }

    /// Forgets a key and tells its readers, except `author` if it has asked not to be.
    fn invalidate(
        &mut self,
        table: &PubSubTable,
        key: &[u8],
        author: Option<ClientId>,
        order_key: OrderKey,
        pushes: &mut Pushes,
    ) {
        let readers = self.readers.remove(key).unwrap_or_default();
        self.items -= readers.len();
        for reader in readers.iter().filter_map(|id| table.trackers.get(id)) {
            if reader.options.mode != Mode::Broadcast && reader.hears_from(author) {
                reader.tell(Content::Invalidation(Some(key.into())), order_key, pushes);
            }
        }
    }

    fn enforce_limit(
        &mut self,
        table: &PubSubTable,
        shard: ShardId,
        order_key: OrderKey,
        pushes: &mut Pushes,
    ) {
        while self.readers.len() > table.tracked_keys_max(shard) {
            let later = self
                .readers
                .range::<[u8], _>((Bound::Excluded(&*self.last_evicted), Bound::Unbounded));
            let Some((key, _)) = later.chain(&self.readers).next() else { break };
            let key = key.clone();
            self.invalidate(table, &key, None, order_key, pushes);
            self.last_evicted = key;
        }
    }
}

impl Tracker {
    fn hears_from(&self, author: Option<ClientId>) -> bool {
        !(self.options.no_loop && author == Some(self.client.id))
    }

    /// Sends `content` where the client wants its invalidations.
    fn tell(&self, content: Content, order_key: OrderKey, pushes: &mut Pushes) {
        let is_there = |it: &Arc<Client>| !it.is_killed() && !it.activity.has_quit.load(SeqCst);
        let (receiver, content) = match &self.options.redirect {
            None => (self.client.clone(), content),
            Some(redirect) => match redirect.client.upgrade().filter(is_there) {
                Some(receiver) => (receiver, content),
                None => {
                    redirect.is_broken.store(true, Relaxed);
                    (self.client.clone(), Content::RedirectBroken(redirect.id))
                }
            },
        };
        pushes.add(
            receiver.address().thread,
            Push { order_key, audience: Audience::Client(receiver), content },
        );
    }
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
    let mode = PubSubTable::of(db).trackers.get(&client.id).map(|tracker| tracker.options.mode);
    if matches!(
        (mode, follows_caching),
        (Some(Mode::Reads), _) | (Some(Mode::OptIn), true) | (Some(Mode::OptOut), false)
    ) {
        let shard = db.shard_of(key);
        let (id, ShardExtension { version, tracked, .. }) =
            (shard.id(), ShardExtension::of_mut(shard));
        tracked.add(&version.table, key, client.id);
        tracked.enforce_limit(&version.table, id, order_key, pushes);
    }
}

/// Applies a lowered `tracking-table-max-keys`.
pub fn enforce_limit(db: &mut Db, pushes: &mut Pushes, order_key: OrderKey) {
    for shard in db.shards_mut() {
        let (id, ShardExtension { version, tracked, .. }) =
            (shard.id(), ShardExtension::of_mut(shard));
        tracked.enforce_limit(&version.table, id, order_key, pushes);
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
    let ShardExtension { version, tracked, .. } = ShardExtension::of_mut(db.shard_of(key));
    let table = &version.table;
    tracked.invalidate(table, key, author, order_key, pushes);
    // Starting a walk allocates.
    if table.prefixes.is_empty() {
        return;
    }
    for (prefix, trackers) in table.prefixes.iter().filter(|(prefix, _)| key.starts_with(prefix)) {
        for tracker in trackers.values().filter(|tracker| tracker.hears_from(author)) {
            let content = Content::PrefixInvalidation { prefix: prefix.clone(), key: key.into() };
            tracker.tell(content, order_key, pushes);
        }
    }
}

/// For a flush. It runs on every shard, and the first speaks for them all.
pub fn invalidate_all(db: &mut Db, pushes: &mut Pushes, order_key: OrderKey) {
    for shard in db.shards_mut() {
        let is_first = shard.id() == ShardId::default();
        let ShardExtension { version, tracked, .. } = ShardExtension::of_mut(shard);
        *tracked = TrackedKeys::default();
        for tracker in version.table.trackers.values().filter(|_| is_first) {
            tracker.tell(Content::Invalidation(None), order_key, pushes);
        }
    }
}

/// Replaces a client's options; `None` turns its tracking off.
pub fn set(table: &mut PubSubTable, client: &Arc<Client>, new: Option<Tracking>) {
    let new = new.map(Arc::new);
    let old = std::mem::replace(&mut client.profile().tracking, new.clone());
    if let Some(old) = old {
        table.trackers.remove_mut(&client.id);
        for prefix in &old.prefixes {
            let others = table.prefixes.get(prefix).map(|trackers| trackers.remove(&client.id));
            match others.filter(|others| !others.is_empty()) {
                Some(others) => table.prefixes.insert_mut(prefix.clone(), others),
                None => _ = table.prefixes.remove_mut(prefix),
            }
        }
    }
    if let Some(options) = new {
        let tracker = Tracker { client: client.clone(), options };
        for prefix in &tracker.options.prefixes {
            let mut trackers = table.prefixes.get(prefix).cloned().unwrap_or_default();
            trackers.insert_mut(client.id, tracker.clone());
            table.prefixes.insert_mut(prefix.clone(), trackers);
        }
        table.trackers.insert_mut(client.id, tracker);
    }
}
