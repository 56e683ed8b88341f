//! Which shards one request needs, from its command's route and its arguments.

use shardis_shard::command::{Arg, Args, Merge, Route, Spec};
use shardis_shard::commands::scan::parse_cursor;
use shardis_shard::keyspace::Waiter;
use shardis_shard::{ShardId, ShardMap, ShardSet, Slot};

#[derive(Clone, Copy)]
pub enum Reach {
    /// It names no key, or will be refused before it touches one.
    Any,
    One(ShardId),
    PerKey {
        stride: usize,
        merge: Merge,
    },
    EveryShard(Merge),
    Joint(ShardSet),
    /// These shards together, or any if there are none, and then perhaps all.
    Tentative(ShardSet),
    /// This shard, and then perhaps the next: see [`super::scan`].
    Scan {
        first: ShardId,
        cursor_index: usize,
    },
}

impl Reach {
    #[inline]
    pub fn of(spec: &Spec, args: &Args, map: &ShardMap) -> Self {
        Self::by_route(spec.route, spec, args, map)
    }

    /// In cluster mode, admission has found the one slot of a request's keys.
    #[inline]
    pub fn knowing(slot: Option<Slot>, spec: &Spec, args: &Args, map: &ShardMap) -> Self {
        match (slot, spec.route) {
            (Some(slot), Route::Key(_) | Route::PerKey { stride: 1, .. }) => {
                Self::One(map.owner_of_slot(slot))
            }
            _ => Self::of(spec, args, map),
        }
    }

    #[inline]
    pub fn together(shards: ShardSet) -> Self {
        match shards.iter().next() {
            None => Self::Any,
            Some(only) if shards.len() == 1 => Self::One(only),
            Some(_) => Self::Joint(shards),
        }
    }

    /// The shards that must be at hand to run it in one piece.
    pub fn shards(&self, args: &Args, map: &ShardMap) -> ShardSet {
        match *self {
            Self::Any => ShardSet::default(),
            Self::One(shard) => ShardSet::from_iter([shard]),
            Self::PerKey { stride, .. } => {
                args.from(1).step_by(stride).map(|key| map.owner(key)).collect()
            }
            Self::EveryShard(_) | Self::Scan { .. } | Self::Tentative(_) => map.all(),
            Self::Joint(shards) => shards,
        }
    }

    /// The commonest routes, inlined. The others are too much code for that.
    #[inline(always)]
    pub fn by_route(route: Route, spec: &Spec, args: &Args, map: &ShardMap) -> Self {
        match route {
            _ if map.shard_count() == 1 => Self::One(ShardId::default()),
            Route::Key(index) => Self::One(map.owner(&args[index])),
            _ => Self::across_shards(route, spec, args, map),
        }
    }

    fn across_shards(route: Route, spec: &Spec, args: &Args, map: &ShardMap) -> Self {
        match route {
            Route::Key(index) => Self::One(map.owner(&args[index])),
            Route::Keys => match owners_of_keys(spec, args, map) {
                shards if !shards.is_empty() && Waiter::would_be_joint(spec, shards, map) => {
                    Self::Joint(shards)
                }
                shards => Self::together(shards),
            },
            Route::KeysAndFirstShard => {
                let mut shards = owners_of_keys(spec, args, map);
                shards.insert(ShardId::default());
                Self::together(shards)
            }
            Route::KeysThenAll => Self::Tentative(owners_of_keys(spec, args, map)),
            Route::PerKey { stride, .. } if !(args.len() - 1).is_multiple_of(stride) => Self::Any,
            Route::PerKey { stride, merge } => {
                let first = map.owner(&args[1]);
                let together =
                    args.from(1 + stride).step_by(stride).all(|key| map.owner(key) == first);
                if together { Self::One(first) } else { Self::PerKey { stride, merge } }
            }
            Route::EveryShard(merge) => Self::EveryShard(merge),
            Route::AllShards => Self::Joint(map.all()),
            Route::Slot(index) => {
                let slot = args[index].integer().ok().and_then(|it| Slot::new(it.try_into().ok()?));
                slot.map_or(Self::Any, |slot| Self::One(map.owner_of_slot(slot)))
            }
            Route::Scan(cursor_index) => parse_cursor(&args[cursor_index])
                .map_or(Self::Any, |it| Self::Scan { first: map.split_cursor(it).0, cursor_index }),
            Route::Chosen(choose) => Self::by_route(choose(args), spec, args, map),
        }
    }
}

#[inline]
fn owners_of_keys(spec: &Spec, args: &Args, map: &ShardMap) -> ShardSet {
    let mut shards = ShardSet::default();
    spec.each_key(args, |index, _| shards.insert(map.owner(&args[index])));
    shards
}
