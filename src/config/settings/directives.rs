//! The lines of a config file that are not settings.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use super::prelude::*;

settings! {
    directives: Directives, "Other directives";

    /// Reads another file here, or all that match a pattern.
    include: PathBuf = PathBuf::new(), ["include"], FileOnly, Word;
    /// A command and the name that clients must call it by; "" removes it.
    renames: CommandNames = CommandNames::default(), ["rename-command"], FileOnly, Renames, Secret;
    /// Refused: a module's data and access rules would be lost.
    loadmodule: () = (), ["loadmodule"], FileOnly, Refused("Shardis has no modules, so this one's commands, data and access rules would be missing");
    /// Refused: Shardis cannot be a Sentinel.
    sentinel: () = (), ["sentinel"], FileOnly, Refused("Shardis cannot be a Sentinel; use redis-sentinel");
}

struct Refused(&'static str);

impl Format<()> for Refused {
    fn parse(&self, _: &[u8]) -> Result<(), String> {
        Err(self.0.into())
    }

    fn parse_words(&self, _: &[&[u8]]) -> Result<(), String> {
        Err(self.0.into())
    }

    fn render(&self, (): &()) -> Vec<u8> {
        Vec::new()
    }

    fn lines(&self, (): &()) -> Lines {
        Lines::new()
    }
}

/// What clients call the commands, after each `rename-command` so far.
#[derive(Clone, Default)]
pub struct CommandNames {
    /// For each name in use, the command's own.
    pub in_use: Arc<BTreeMap<String, &'static str>>,
    original: Arc<BTreeMap<String, &'static str>>,
    /// The directives, in lower case. An empty second name removes the command.
    renames: Vec<[String; 2]>,
}

impl CommandNames {
    pub fn new(commands: impl IntoIterator<Item = &'static str>) -> Self {
        let in_use: Arc<BTreeMap<_, _>> =
            Arc::new(commands.into_iter().map(|name| (name.into(), name)).collect());
        Self { original: in_use.clone(), in_use, renames: Vec::new() }
    }

    /// As they were before any was renamed.
    pub fn undone(&self) -> Self {
        Self { in_use: self.original.clone(), original: self.original.clone(), renames: Vec::new() }
    }

    /// A complaint names neither command, since a new name serves as a password.
    fn rename(&mut self, from: String, to: String) -> Result<(), &'static str> {
        let in_use = Arc::make_mut(&mut self.in_use);
        let command = *in_use.get(&from).ok_or("No such command in rename-command")?;
        if to != from && in_use.contains_key(&to) {
            return Err("Target command name already exists");
        }
        in_use.remove(&from);
        in_use.extend((!to.is_empty()).then(|| (to.clone(), command)));
        self.renames.push([from, to]);
        Ok(())
    }
}

struct Renames;

impl Format<CommandNames> for Renames {
    fn parse(&self, _: &[u8]) -> Result<CommandNames, String> {
        Err("wrong number of arguments".into())
    }

    fn update(&self, names: &mut CommandNames, words: &[&[u8]]) -> Result<(), String> {
        let [from, to] = words else { return self.parse_words(words).map(drop) };
        let name = |word| str::from_utf8(word).map(str::to_ascii_lowercase);
        let (Ok(from), Ok(to)) = (name(from), name(to)) else {
            return Err("a command's name must be UTF-8".into());
        };
        Ok(names.rename(from, to)?)
    }

    /// The new names are secrets, and nothing asks for them.
    fn render(&self, _: &CommandNames) -> Vec<u8> {
        Vec::new()
    }

    fn lines(&self, names: &CommandNames) -> Lines {
        names.renames.iter().map(|rename| rename.clone().map(Vec::from).into()).collect()
    }
}
