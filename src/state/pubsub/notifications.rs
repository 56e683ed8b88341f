//! Keyspace notifications: changes to keys, published on channels.

use shardis_shard::keyspace::Event;
use shardis_shard::{Db, DbIndex};

use super::{PubSubTable, Pushes, publish};
use crate::base::clock::OrderKey;
use crate::state::subscriptions::Topic;

pub fn notify(
    db: &Db,
    pushes: &mut Pushes,
    order_key: OrderKey,
    index: DbIndex,
    key: &[u8],
    event: Event,
) {
    let filter = PubSubTable::of(db).events;
    if !filter.selects(event.class()) {
        return;
    }
    let name = event.name().as_bytes();
    for (letter, space, subject, payload) in
        [(b'K', "keyspace", key, name), (b'E', "keyevent", name, key)]
    {
        if filter.has(letter) {
            let channel = [format!("__{space}@{}__:", index.get()).as_bytes(), subject].concat();
            publish(db, pushes, order_key, Topic::Channel, &channel, payload);
        }
    }
}
