//! The reply of COMMAND DOCS, from which redis-cli makes its help and its hints.

pub mod syntax;

use shardis_shard::command::Spec;
use syntax::{Argument, Shape};

use super::prelude::*;
use crate::state::registry::CommandEntry;

/// A value's type follows from its name. Any other is a string.
const TYPES: &[(&str, &[&str])] = &[
    (KEY, &["key", "key1", "key2", "newkey", "source", "destination", "src", "dst"]),
    ("pattern", &["pattern"]),
    ("unix-time", &["unix-seconds", "unix-milliseconds"]),
    ("double", &["score", "weight", "longitude", "latitude", "radius", "width", "height"]),
    (
        "integer",
        &[
            "count",
            "numkeys",
            "numfields",
            "seconds",
            "milliseconds",
            "ms",
            "index",
            "index1",
            "index2",
            "cursor",
            "rank",
            "length",
            "limit",
            "decrement",
            "bit",
            "protover",
            "port",
        ],
    ),
];
const KEY: &str = "key";

pub fn write(commands: &[&CommandEntry], reply: &mut Reply) -> CommandResult {
    reply.map(commands.len());
    for CommandEntry { spec, subcommands, .. } in commands {
        reply.ensure_room(0)?;
        reply.bulk(spec.name.as_bytes());
        let arguments = syntax::parse(spec.syntax);
        reply.map(3 + usize::from(!arguments.is_empty()) + usize::from(!subcommands.is_empty()));
        for word in ["summary", spec.summary, "since", spec.since, "group", spec.group.name()] {
            reply.bulk(word.as_bytes());
        }
        if !arguments.is_empty() {
            Writer { spec, key_count: count_keys(&arguments), keys_written: 0 }
                .write_all(&arguments, reply);
        }
        if !subcommands.is_empty() {
            reply.bulk(b"subcommands");
            write(subcommands, reply)?;
        }
    }
    Ok(())
}

fn value_type(name: &str) -> &'static str {
    TYPES.iter().find(|(_, names)| names.contains(&name)).map_or("string", |&(kind, _)| kind)
}

fn count_keys(arguments: &[Argument]) -> usize {
    let count = |argument: &Argument| match &argument.shape {
        Shape::Keyword => 0,
        Shape::Value(name) => usize::from(value_type(name) == KEY),
        Shape::Block(parts) | Shape::OneOf(parts) => count_keys(parts),
    };
    arguments.iter().map(count).sum()
}

fn name_of(argument: &Argument) -> String {
    let joined = |parts: &[_], separator| Vec::from_iter(parts.iter().map(name_of)).join(separator);
    match (&argument.shape, argument.token) {
        (Shape::Value(name), _) => (*name).into(),
        (Shape::Block(parts), None) => joined(parts, "-"),
        (Shape::OneOf(choices), None) => joined(choices, "-or-"),
        (_, token) => token.unwrap_or_default().to_lowercase(),
    }
}

struct Writer<'a> {
    spec: &'a Spec,
    key_count: usize,
    keys_written: usize,
}

impl Writer<'_> {
    fn write_all(&mut self, arguments: &[Argument], reply: &mut Reply) {
        reply.bulk(b"arguments");
        reply.array(arguments.len());
        for argument in arguments {
            reply.counted(Reply::map, |reply| self.write_fields(argument, reply));
        }
    }

    /// Keys come in the order of their specifications. One for patterns may lie before the last.
    fn next_key_spec(&mut self) -> Option<usize> {
        let (place, last_spec) = (self.keys_written, self.spec.keys.len().checked_sub(1)?);
        self.keys_written += 1;
        Some(if place > 0 && place + 1 == self.key_count {
            last_spec
        } else {
            place.min(last_spec)
        })
    }

    /// Returns how many fields it has written.
    fn write_fields(&mut self, argument: &Argument, reply: &mut Reply) -> usize {
        let (kind, parts) = match &argument.shape {
            Shape::Keyword => ("pure-token", None),
            Shape::Value(name) if value_type(name) == KEY && self.spec.keys.is_empty() => {
                ("string", None)
            }
            Shape::Value(name) => (value_type(name), None),
            Shape::Block(parts) => ("block", Some(parts)),
            Shape::OneOf(choices) => ("oneof", Some(choices)),
        };
        let name = name_of(argument);
        let texts = [
            ("name", Some(&*name)),
            ("type", Some(kind)),
            ("display_text", parts.is_none().then_some(&*name)),
            ("token", argument.token),
        ];
        let mut count = 0;
        for (field, text) in texts.into_iter().filter_map(|(field, text)| Some((field, text?))) {
            [field, text].iter().for_each(|word| reply.bulk(word.as_bytes()));
            count += 1;
        }
        if let Some(index) = (kind == KEY).then(|| self.next_key_spec()).flatten() {
            reply.bulk(b"key_spec_index");
            reply.count(index);
            count += 1;
        }
        let flags = [
            ("optional", argument.is_optional),
            ("multiple", argument.repeats),
            ("multiple_token", argument.repeats_token),
        ];
        let flags: Vec<_> = flags.iter().filter(|flag| flag.1).collect();
        if !flags.is_empty() {
            reply.bulk(b"flags");
            reply.set(flags.len());
            flags.iter().for_each(|flag| reply.simple(flag.0));
            count += 1;
        }
        parts.inspect(|parts| self.write_all(parts, reply));
        count + usize::from(parts.is_some())
    }
}
