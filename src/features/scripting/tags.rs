//! Holds a script to the hash tags of its declared keys, under `script-key-scope tag`.
//!
//! Tags are compared, not shards, so that a script fares alike at any shard count.

use std::collections::HashSet;

use shardis_shard::command::{Args, CommandError, CommandResult, Route, Spec, quoted};
use shardis_shard::hash_tag;

const QUOTED_LEN_MAX: usize = 128;

/// Whether there is a key, and each has a hash tag.
#[inline]
pub fn are_all_tagged(keys: &Args) -> bool {
    !keys.is_empty() && keys.iter().all(|key| hash_tag(key).is_some())
}

pub struct Tags<'a> {
    first: Option<&'a [u8]>,
    /// Most calls have one tag, and allocate nothing.
    others: HashSet<&'a [u8], ahash::RandomState>,
}

impl<'a> Tags<'a> {
    pub fn of(keys: &Args<'a>) -> Self {
        let mut tags = keys.iter().filter_map(hash_tag);
        let first = tags.next();
        Self { first, others: tags.filter(|&tag| Some(tag) != first).collect() }
    }

    fn cover(&self, key: &[u8]) -> bool {
        hash_tag(key).is_some_and(|tag| Some(tag) == self.first || self.others.contains(tag))
    }

    /// For a command that needs shards.
    pub fn admit(&self, spec: &Spec, args: &Args) -> CommandResult {
        let route = if let Route::Chosen(choose) = spec.route { choose(args) } else { spec.route };
        if !matches!(route, Route::Key(_) | Route::Keys | Route::PerKey { .. }) {
            return Err(format!(
                "ERR Script attempted to run '{}', which can reach the whole keyspace, while script-key-scope is 'tag'",
                spec.name
            )
            .into());
        }
        let mut outsider = None;
        spec.each_key(args, |index, _| {
            outsider = outsider.or_else(|| Some(args.at(index)).filter(|key| !self.cover(key)))
        });
        outsider.map_or(Ok(()), |key| {
            Err(CommandError::worded(&[
                b"ERR Script attempted to access key '",
                quoted(key, QUOTED_LEN_MAX),
                b"' outside the hash tags of its declared keys, while script-key-scope is 'tag'",
            ]))
        })
    }
}
