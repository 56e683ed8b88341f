//! The commands as one server's clients see them, after `rename-command` and with shard ports.
//!
//! [`Registry::get`] keeps the original names, which the journal and ACL rules use.

use std::collections::BTreeMap;

use super::{CommandEntry, Registry, shard_ports};
use crate::config::Config;

/// Both names are in lower case. An empty `to` removes the command.
#[derive(Clone)]
pub struct Rename {
    pub from: String,
    pub to: String,
}

impl Registry {
    /// A complaint names neither command, since a new name serves as a password.
    pub fn names_after<'a>(
        &self,
        renames: &'a [Rename],
    ) -> Result<BTreeMap<&'a str, &'static CommandEntry>, String> {
        let mut names: BTreeMap<_, _> =
            self.top_level().map(|command| (command.spec.name, command)).collect();
        for Rename { from, to } in renames {
            let command = names.remove(from.as_str()).ok_or("No such command in rename-command")?;
            if !to.is_empty() && names.insert(to, command).is_some() {
                return Err("Target command name already exists".into());
            }
        }
        Ok(names)
    }

    pub fn for_clients(config: &Config) -> &'static Self {
        let original = Self::get();
        let names = original.names_after(&config.directives.renames).expect("checked when read");
        let commands = names.into_iter().map(|(name, command)| {
            match shard_ports::stand_in_for(command)
                .filter(|_| config.cluster.shard_ports_from != 0)
            {
                Some((spec, handler)) => command.variant(name, spec, handler),
                None if name == command.spec.name => command,
                None => command.variant(name, command.spec, command.handler),
            }
        });
        Box::leak(Box::new(original.reaching(commands)))
    }
}
