//! A selector: one set of commands, keys and channels that may be used together.
//!
//! It keeps its command rules twice: as bits, which requests are checked against, and as the
//! rules that led to them, which are what an operator is shown.

use shardis_shard::command::{Arg, Args, Category, Channels, Flag, KeyFlag};
use shardis_shard::text::glob::{self, Case};

use super::Denial;
use super::rules::RuleError;
use crate::config::settings::access::{DefaultChannels, is_one_word};
use crate::state::registry::{CommandEntry, Registry};

type Word = Vec<u8>;

/// What a key pattern grants, or a command needs.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct KeyRights {
    read: bool,
    write: bool,
}

impl KeyRights {
    pub const READ: Self = Self { read: true, write: false };
    pub const WRITE: Self = Self { read: false, write: true };
    const BOTH: Self = Self { read: true, write: true };

    /// A command that reveals only a key's size or type needs neither right, but still a pattern.
    fn needed_for(flags: &[KeyFlag]) -> Self {
        let changes = |flag| matches!(flag, &KeyFlag::Insert | &KeyFlag::Update | &KeyFlag::Delete);
        Self { read: flags.contains(&KeyFlag::Access), write: flags.iter().any(changes) }
    }

    fn with(self, other: Self) -> Self {
        Self { read: self.read | other.read, write: self.write | other.write }
    }

    fn includes(self, needed: Self) -> bool {
        self.with(needed) == self
    }

    /// Splits `~pattern` or `%RW~pattern`.
    fn parse(rule: &[u8]) -> Result<(Self, &[u8]), RuleError> {
        let tilde = rule.iter().position(|&byte| byte == b'~').unwrap_or(rule.len());
        let spellings = [
            ("", Self::BOTH),
            ("%rw", Self::BOTH),
            ("%wr", Self::BOTH),
            ("%r", Self::READ),
            ("%w", Self::WRITE),
        ];
        let rights = rule[..tilde].one_of(&spellings).ok_or(RuleError::Syntax)?;
        Ok((rights, rule.get(tilde + 1..).unwrap_or_default()))
    }

    fn prefix(self) -> &'static [u8] {
        match self {
            Self::READ => b"%R~",
            Self::WRITE => b"%W~",
            _ => b"~",
        }
    }
}

/// How a channel is named in a request.
#[derive(Clone, Copy)]
pub enum ChannelUse {
    Literal,
    /// Whether one pattern lies within another is not worked out: it must be granted as it is.
    Pattern,
}

#[derive(Clone, Default, PartialEq)]
struct Commands {
    /// Whether the rules start from `+@all`.
    starts_with_all: bool,
    /// By command number, a bit for each command that the rules have turned the other way.
    exceptions: Vec<u64>,
    /// Commands that are allowed only with this first argument.
    first_args: Vec<(usize, Word)>,
    /// Each with its sign, in lower case.
    rules: Vec<Word>,
}

impl Commands {
    #[inline]
    fn allows(&self, command: &CommandEntry, args: &Args) -> bool {
        let word = self.exceptions.get(command.number / 64).unwrap_or(&0);
        let is_first_arg = |(number, allowed): &(usize, Word)| {
            *number == command.number
                && args.get(1).is_some_and(|arg| arg.eq_ignore_ascii_case(allowed))
        };
        self.starts_with_all != (word >> (command.number % 64) & 1 == 1)
            || command.spec.has(Flag::NoAuth)
            || self.first_args.iter().any(is_first_arg)
    }

    /// Sets a command and its subcommands.
    fn set(&mut self, command: &CommandEntry, is_allowed: bool) {
        let (index, bit) = (command.number / 64, 1 << (command.number % 64));
        self.exceptions.resize(self.exceptions.len().max(index + 1), 0);
        self.exceptions[index] &= !bit;
        if is_allowed != self.starts_with_all {
            self.exceptions[index] |= bit;
        }
        self.first_args.retain(|(number, _)| *number != command.number);
        command.subcommands.iter().for_each(|subcommand| self.set(subcommand, is_allowed));
    }

    /// `rule` starts with its sign.
    fn apply(&mut self, rule: &[u8]) -> Result<(), RuleError> {
        let (is_allowed, name) = (rule[0] == b'+', &rule[1..]);
        // By the table's names, which `rename-command` does not change.
        let all = || Registry::get().all.iter().copied();
        let find = |name: &[u8]| all().find(|command| name.is(command.spec.name));
        if let Some(category) = name.strip_prefix(b"@") {
            let category = find_category(category).ok_or(RuleError::UnknownName)?;
            all()
                .filter(|command| command.spec.is_in(category))
                .for_each(|command| self.set(command, is_allowed));
        } else if let Some(command) = find(name) {
            self.set(command, is_allowed);
        } else {
            let bar = name.iter().rposition(|&byte| byte == b'|').filter(|_| is_allowed);
            let bar = bar.ok_or(RuleError::UnknownName)?;
            let (command, arg) =
                (find(&name[..bar]).ok_or(RuleError::UnknownName)?, &name[bar + 1..]);
            if command.spec.name.contains('|') {
                return Err(RuleError::FirstArgOfSubcommand);
            } else if arg.is_empty() || !is_one_word(arg) {
                return Err(RuleError::Syntax);
            } else if !command.subcommands.is_empty() {
                return Err(RuleError::UnknownName);
            }
            let first_arg = (command.number, arg.to_ascii_lowercase());
            if !self.first_args.contains(&first_arg) {
                self.first_args.push(first_arg);
            }
        }
        self.record(rule.to_ascii_lowercase());
        Ok(())
    }

    /// A rule supersedes earlier ones about the same name, or about its subcommands.
    fn record(&mut self, rule: Word) {
        self.rules.retain(|earlier| {
            !matches!(earlier[1..].strip_prefix(&rule[1..]), Some([] | [b'|', ..]))
        });
        self.rules.push(rule);
    }
}

pub fn find_category(name: &[u8]) -> Option<Category> {
    Category::ALL.iter().copied().find(|category| name.is(category.name()))
}

/// The arguments that name channels which the command publishes or subscribes to.
fn channels_of(command: &CommandEntry, args: &Args) -> (std::ops::Range<usize>, ChannelUse) {
    match command.spec.channels {
        Channels::None => (0..0, ChannelUse::Literal),
        Channels::First => (1..2, ChannelUse::Literal),
        Channels::All => (1..args.len(), ChannelUse::Literal),
        Channels::Patterns => (1..args.len(), ChannelUse::Pattern),
    }
}

#[derive(Clone, PartialEq)]
pub struct Selector {
    commands: Commands,
    /// `None` for all.
    keys: Option<Vec<(KeyRights, Word)>>,
    /// `None` for all.
    channels: Option<Vec<Word>>,
}

impl Selector {
    pub fn new(channels: DefaultChannels) -> Self {
        let channels = (channels == DefaultChannels::None).then(Vec::new);
        Self { commands: Commands::default(), keys: Some(Vec::new()), channels }
    }

    pub fn everything() -> Self {
        let commands = Commands { starts_with_all: true, ..Commands::default() };
        Self { commands, keys: None, channels: None }
    }

    pub fn allows_everything(&self) -> bool {
        let Commands { starts_with_all, exceptions, .. } = &self.commands;
        *starts_with_all
            && exceptions.iter().all(|&word| word == 0)
            && self.keys.is_none()
            && self.channels.is_none()
    }

    pub fn apply(&mut self, rule: &[u8]) -> Result<(), RuleError> {
        match &rule.to_ascii_lowercase()[..] {
            b"allkeys" | b"~*" => self.keys = None,
            b"resetkeys" => self.keys = Some(Vec::new()),
            b"allchannels" | b"&*" => self.channels = None,
            b"resetchannels" => self.channels = Some(Vec::new()),
            b"allcommands" | b"+@all" => self.commands = Self::everything().commands,
            b"nocommands" | b"-@all" => self.commands = Commands::default(),
            [b'+' | b'-', ..] => self.commands.apply(rule)?,
            [b'~' | b'%', ..] => {
                let keys = self.keys.as_mut().ok_or(RuleError::KeyAfterAll)?;
                let (rights, pattern) = KeyRights::parse(rule)?;
                match keys.iter_mut().find(|(_, known)| known == pattern) {
                    Some((granted, _)) => *granted = granted.with(rights),
                    None if is_one_word(pattern) => keys.push((rights, pattern.into())),
                    None => return Err(RuleError::Syntax),
                }
                // Written out, this is `~*`, which no other pattern may follow when it is read.
                if keys.iter().any(|(rights, known)| *rights == KeyRights::BOTH && known == b"*") {
                    self.keys = None;
                }
            }
            [b'&', ..] => {
                let channels = self.channels.as_mut().ok_or(RuleError::ChannelAfterAll)?;
                if !is_one_word(rule) {
                    return Err(RuleError::Syntax);
                } else if !channels.iter().any(|known| *known == rule[1..]) {
                    channels.push(rule[1..].into());
                }
            }
            _ => return Err(RuleError::Syntax),
        }
        Ok(())
    }

    pub fn allows_key(&self, key: &[u8], needed: KeyRights) -> bool {
        self.has_key_pattern(needed, |pattern| glob::matches(pattern, key, Case::Sensitive))
    }

    pub fn reads_every_key(&self) -> bool {
        self.has_key_pattern(KeyRights::READ, |pattern| pattern == b"*")
    }

    fn has_key_pattern(&self, needed: KeyRights, suits: impl Fn(&[u8]) -> bool) -> bool {
        self.keys.as_ref().is_none_or(|keys| {
            keys.iter().any(|(granted, pattern)| granted.includes(needed) && suits(pattern))
        })
    }

    pub fn allows_channel(&self, channel: &[u8], usage: ChannelUse) -> bool {
        let grants = |pattern: &Word| match usage {
            ChannelUse::Literal => glob::matches(pattern, channel, Case::Sensitive),
            ChannelUse::Pattern => pattern == channel,
        };
        self.channels.as_ref().is_none_or(|channels| channels.iter().any(grants))
    }

    #[inline]
    pub fn check(&self, command: &CommandEntry, args: &Args) -> Result<(), Denial> {
        if !self.commands.allows(command, args) {
            return Err(Denial::Command);
        }
        let mut denied = None;
        if self.keys.is_some() {
            command.spec.each_key(args, |index, flags| {
                if denied.is_none()
                    && !flags.contains(&KeyFlag::NotKey)
                    && !self.allows_key(&args[index], KeyRights::needed_for(flags))
                {
                    denied = Some(Denial::Key(index));
                }
            });
        }
        if denied.is_none() && command.spec.has(Flag::PubSub) {
            let (mut indexes, usage) = channels_of(command, args);
            denied = indexes
                .find(|&index| !self.allows_channel(&args[index], usage))
                .map(Denial::Channel);
        }
        denied.map_or(Ok(()), Err)
    }

    pub fn command_rules(&self) -> Vec<Word> {
        let start = if self.commands.starts_with_all { b"+@all" } else { b"-@all" };
        [&[start.into()], &self.commands.rules[..]].concat()
    }

    pub fn key_rules(&self) -> Vec<Word> {
        let Some(keys) = &self.keys else { return vec![b"~*".into()] };
        keys.iter().map(|(rights, pattern)| [rights.prefix(), pattern].concat()).collect()
    }

    pub fn channel_rules(&self) -> Vec<Word> {
        let Some(channels) = &self.channels else { return vec![b"&*".into()] };
        channels.iter().map(|pattern| [b"&", &pattern[..]].concat()).collect()
    }

    /// The rules that make it again, whatever `acl-pubsub-default` is then.
    pub fn rules(&self) -> Vec<Word> {
        let reset = self.channels.iter().map(|_| b"resetchannels".into()).collect();
        [self.key_rules(), reset, self.channel_rules(), self.command_rules()].concat()
    }
}
