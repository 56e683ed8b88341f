//! docs/commands.md, from the command table.

use std::fmt::Write;

use shardis_shard::command::{Category, Group, Route};

use super::{check_page, origin_note};
use crate::state::registry::{CommandEntry, Handler, Registry};

const PREFACE: &str = "\
# Commands

Every command, with the [shards that it needs](shards.md) and its [ACL categories](access-control.md).
[Compatibility](compatibility.md) lists what differs from Redis. A command with subcommands also
answers `HELP`, which for `DEBUG` is the only list of them.

| Shards | The command runs |
|---|---|
| none | On its connection's thread |
| one | On one shard: its key's, or any if it has none |
| in turn | On one shard after another, from its cursor's, until it has seen `COUNT` keys |
| split | On each key's shard, in parallel |
| each | On every shard, in parallel |
| keys | On its keys' shards together, which is one shard if the keys share a `{hash tag}` |
| all | On all shards together |
| each or one | As `each`, unless it asks for nothing that the shards keep |
| keys or all | As `keys`, unless its patterns or its script may reach other keys |

Every command on keys is atomic, however many shards it needs, except those that run in turn.
`EXEC` needs those of its commands.

";

fn title(group: Group) -> &'static str {
    match group {
        Group::Generic => "Keys",
        Group::String => "Strings",
        Group::List => "Lists",
        Group::Set => "Sets",
        Group::SortedSet => "Sorted sets",
        Group::Hash => "Hashes",
        Group::Bitmap => "Bitmaps",
        Group::HyperLogLog => "HyperLogLogs",
        Group::Geo => "Geospatial indexes",
        Group::Stream => "Streams",
        Group::Connection => "Connections",
        Group::Server => "Server",
        Group::PubSub => "Publishing and subscribing",
        Group::Transactions => "Transactions",
        Group::Scripting => "Scripts and functions",
        Group::Cluster => "Cluster",
    }
}

fn shards(command: &CommandEntry) -> &'static str {
    match command.spec.route {
        _ if !command.needs_shards() => "none",
        Route::Keys if command.spec.keys.is_empty() => "one",
        Route::Key(_) | Route::Slot(_) => "one",
        Route::Scan(_) => "in turn",
        Route::PerKey { .. } => "split",
        Route::EveryShard(_) => "each",
        Route::Keys | Route::KeysAndFirstShard => "keys",
        Route::AllShards => "all",
        Route::Chosen(_) if command.spec.keys.is_empty() => "each or one",
        Route::Chosen(_) | Route::KeysThenAll => "keys or all",
    }
}

fn row(command: &CommandEntry) -> String {
    let spec = &command.spec;
    let usage = format!("{} {}", spec.name.to_uppercase().replace('|', " "), spec.syntax);
    let categories = Category::ALL.iter().filter(|&&category| spec.is_in(category));
    format!(
        "| `{}` | {} | {} | {} |\n",
        usage.trim_end().replace('|', "\\|"),
        spec.summary,
        shards(command),
        Vec::from_iter(categories.map(|category| category.name())).join(" "),
    )
}

fn page() -> String {
    let mut commands = Registry::get().all.clone();
    commands.retain(|command| {
        !matches!(command.handler, Handler::Container) && command.own_name() != "help"
    });
    commands.sort_by_key(|command| command.spec.name.replace('|', " "));
    let mut page = format!("{PREFACE}{}", origin_note("the command table"));
    for &group in Group::ALL {
        let header = "| Command | Meaning | Shards | Categories |\n|---|---|---|---|";
        writeln!(page, "\n## {}\n\n{header}", title(group)).unwrap();
        page.extend(commands.iter().filter(|it| it.spec.group == group).map(|it| row(it)));
    }
    page
}

#[test]
fn the_manual_lists_every_command() {
    check_page("commands.md", &page());
}
