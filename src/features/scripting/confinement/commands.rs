//! Judges one `redis.call` by the command table, given what its arguments can be.

use shardis_shard::command::{Arg, FindKeys, Flag, KeySpec, OwnedArgs, Route, Spec, StartKeys};

use super::program::{Node, Values};
use super::values::{KeyPlaces, Value};
use crate::state::registry::Registry;

/// Stands for the unknown number of values that a call or `...` adds to a command. It is enough to
/// reach every fixed key position, and a key in every stride.
const OPEN_ENDED_ARGS: usize = 8;

pub struct Demand {
    /// The declared keys that its keys extend. `None` if it may need any shard.
    pub suffixed: Option<KeyPlaces>,
    pub may_write: bool,
}

pub fn demand<'v>(
    name: Value,
    args: &Values,
    values_of: impl Fn(Node) -> &'v [Value<'v>],
) -> Demand {
    let count = args.listed.len() + args.rest.map_or(0, |_| OPEN_ENDED_ARGS);
    let args: Vec<_> = (0..count).map(|index| values_of(args.at(index))).collect();
    let Some(spec) = find_command(name, &args) else {
        return Demand { suffixed: None, may_write: true };
    };
    let extend = |suffixed: KeyPlaces, value: &Value| match *value {
        Value::Key(_) => Some(suffixed),
        Value::Suffixed(places) => Some(suffixed.union(places)),
        _ => None,
    };
    let suffixed = key_indexes(spec, &args).and_then(|indexes| {
        let keys = indexes.into_iter().flat_map(|index| args.get(index).copied()).flatten();
        keys.into_iter().try_fold(KeyPlaces::default(), extend)
    });
    Demand { suffixed, may_write: spec.has_any([Flag::Write, Flag::Journalled]) }
}

fn literal<'a>(args: &[&[Value<'a>]], index: usize) -> Option<&'a [u8]> {
    if let [Value::Literal(text)] = args.get(index)? { Some(text) } else { None }
}

fn find_command(name: Value, args: &[&[Value]]) -> Option<&'static Spec> {
    let Value::Literal(name) = name else { return None };
    let command = Registry::get().find(name)?;
    if command.subcommands.is_empty() {
        return Some(&command.spec);
    }
    Some(&command.subcommand(literal(args, 1)?)?.spec)
}

/// Where its keys can be. `None` if that depends on what is not known, or it needs more than them.
fn key_indexes(spec: &Spec, args: &[&[Value]]) -> Option<Vec<usize>> {
    let of_spec = |keys: &KeySpec| match (keys.start, keys.find) {
        (StartKeys::Index(_), FindKeys::Range { .. }) => {
            let blanks: OwnedArgs = args.iter().map(|_| b"").collect();
            Some(keys.indexes(&blanks.args()).collect())
        }
        (StartKeys::Index(index), FindKeys::Counted) => {
            let count = usize::try_from(literal(args, index)?.integer().ok()?).ok()?;
            (count < args.len()).then(|| Vec::from_iter(index + 1..=index + count))
        }
        _ => None,
    };
    match spec.route {
        // A script is ordered against blocked clients by its keys in the database that it starts in.
        _ if spec.name == "select" => None,
        Route::Key(index) => Some(vec![index]),
        Route::Keys | Route::PerKey { .. } => {
            Some(spec.keys.iter().map(of_spec).collect::<Option<Vec<_>>>()?.concat())
        }
        _ => None,
    }
}
