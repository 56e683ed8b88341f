//! A user: its passwords, and the selectors of which one must allow each whole command.

use std::sync::Arc;

use shardis_shard::command::{Arg, Args, Flag};

use super::denial::SortOption;
use super::password::PasswordHash;
use super::rules::{BadRule, RuleError, join_selectors};
use super::selector::{ChannelUse, Selector};
use super::{Denial, KeyRights};
use crate::base::protocol::split_words;
use crate::config::settings::access::DefaultChannels;
use crate::state::registry::CommandEntry;
use crate::state::subscriptions::{Subscriptions, Topic};

pub const DEFAULT_USER: &[u8] = b"default";

/// Never reused, so a connection of a deleted user gains nothing from a new one of that name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UserId(pub(super) u64);

impl UserId {
    pub const DEFAULT: Self = Self(0);
}

#[derive(Clone)]
pub struct User {
    pub id: UserId,
    pub name: Arc<[u8]>,
    is_enabled: bool,
    /// `None` if any password will do.
    passwords: Option<Vec<PasswordHash>>,
    /// Kept to be written out again. RESTORE checks every payload in full, whoever sends it.
    skips_sanitizing: bool,
    /// The first is the user's own, which rules outside parentheses change.
    selectors: Vec<Selector>,
    is_unrestricted: bool,
}

impl User {
    /// A user who is off and may do nothing.
    pub fn new(id: UserId, name: Arc<[u8]>, channels: DefaultChannels) -> Self {
        Self {
            id,
            name,
            is_enabled: false,
            passwords: Some(Vec::new()),
            skips_sanitizing: false,
            selectors: vec![Selector::new(channels)],
            is_unrestricted: false,
        }
    }

    /// The default user, until it is configured.
    pub fn open_default() -> Self {
        Self {
            is_enabled: true,
            passwords: None,
            selectors: vec![Selector::everything()],
            is_unrestricted: true,
            ..Self::new(UserId::DEFAULT, DEFAULT_USER.into(), DefaultChannels::All)
        }
    }

    pub fn with_rules<'a>(
        mut self,
        words: impl Iterator<Item = &'a [u8]>,
        channels: DefaultChannels,
    ) -> Result<Self, BadRule> {
        for rule in join_selectors(words)? {
            self.apply(&rule, channels).map_err(|error| BadRule { rule, error })?;
        }
        self.is_unrestricted = self.selectors.iter().any(Selector::allows_everything);
        Ok(self)
    }

    /// As `requirepass` has it: this password alone, or any if it is empty.
    pub fn with_only_password(self, password: &[u8]) -> Self {
        Self { passwords: (!password.is_empty()).then(|| vec![PasswordHash::of(password)]), ..self }
    }

    fn apply(&mut self, rule: &[u8], channels: DefaultChannels) -> Result<(), RuleError> {
        match &rule.to_ascii_lowercase()[..] {
            b"" => {}
            b"on" => self.is_enabled = true,
            b"off" => self.is_enabled = false,
            b"nopass" => self.passwords = None,
            b"resetpass" => self.passwords = Some(Vec::new()),
            b"sanitize-payload" => self.skips_sanitizing = false,
            b"skip-sanitize-payload" => self.skips_sanitizing = true,
            b"clearselectors" => self.selectors.truncate(1),
            b"reset" => *self = Self::new(self.id, self.name.clone(), channels),
            [b'>', ..] => self.add_password(PasswordHash::of(&rule[1..])),
            [b'#', ..] => self.add_password(PasswordHash::parse(&rule[1..])?),
            [b'<', ..] => self.remove_password(&PasswordHash::of(&rule[1..]))?,
            [b'!', ..] => self.remove_password(&PasswordHash::parse(&rule[1..])?)?,
            [b'(', .., b')'] => {
                let words = split_words(&rule[1..rule.len() - 1]).ok_or(RuleError::Syntax)?;
                let mut selector = Selector::new(channels);
                words.args().iter().try_for_each(|word| selector.apply(word))?;
                self.selectors.push(selector);
            }
            _ => self.selectors[0].apply(rule)?,
        }
        Ok(())
    }

    fn add_password(&mut self, hash: PasswordHash) {
        let passwords = self.passwords.get_or_insert_default();
        if !passwords.contains(&hash) {
            passwords.push(hash);
        }
    }

    fn remove_password(&mut self, hash: &PasswordHash) -> Result<(), RuleError> {
        let passwords = self.passwords.as_mut().filter(|passwords| passwords.contains(hash));
        passwords.ok_or(RuleError::NoSuchPassword)?.retain(|known| known != hash);
        Ok(())
    }

    pub(super) fn has_password(&self, password: &[u8]) -> bool {
        self.passwords.as_ref().is_some_and(|known| PasswordHash::of(password).is_among(known))
    }

    #[inline]
    pub fn takes_any_password(&self) -> bool {
        self.passwords.is_none()
    }

    /// Whether a connection is this user without AUTH, if it is the default one.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.is_enabled && self.takes_any_password()
    }

    pub(super) fn accepts(&self, password: &PasswordHash) -> bool {
        self.passwords.as_ref().is_none_or(|known| password.is_among(known)) && self.is_enabled
    }

    /// Whether no check can fail.
    #[inline]
    pub fn is_unrestricted(&self) -> bool {
        self.is_unrestricted
    }

    /// False if it is sure to pass every check that `earlier` would.
    pub(super) fn may_allow_less_than(&self, earlier: &Self) -> bool {
        !self.is_unrestricted && self.selectors != earlier.selectors
    }

    /// Whether it may send this command. If not, tells how far the best selector got.
    #[inline]
    pub fn check(&self, command: &CommandEntry, args: &Args) -> Result<(), Denial> {
        let mut furthest = Denial::Command;
        for selector in &self.selectors {
            match selector.check(command, args) {
                Ok(()) => return Ok(()),
                Err(denial) => furthest = furthest.max(denial),
            }
        }
        Err(furthest)
    }

    /// Like [`User::check`], for a command that is about to run and not only to be queued. SORT's
    /// patterns can reach any key, so they take a selector that reads them all.
    #[inline]
    pub fn check_to_run(&self, command: &CommandEntry, args: &Args) -> Result<(), Denial> {
        self.check(command, args)?;
        let may_follow = |selector: &Selector| {
            selector.reads_every_key() && selector.check(command, args).is_ok()
        };
        match first_sort_pattern(command, args) {
            Some(option) if !self.selectors.iter().any(may_follow) => Err(Denial::Sort(option)),
            _ => Ok(()),
        }
    }

    /// For a command that finds its keys as it runs: whether one selector allows both the command
    /// and this use of `key`.
    pub fn allows_found_key(
        &self,
        command: &CommandEntry,
        args: &Args,
        key: &[u8],
        needed: KeyRights,
    ) -> bool {
        self.selectors.iter().any(|selector| {
            selector.allows_key(key, needed) && selector.check(command, args).is_ok()
        })
    }

    pub fn allows_subscriptions(&self, subscriptions: &Subscriptions) -> bool {
        Topic::ALL.into_iter().all(|topic| {
            let usage =
                if topic == Topic::Pattern { ChannelUse::Pattern } else { ChannelUse::Literal };
            subscriptions.of(topic).iter().all(|name| {
                self.selectors.iter().any(|selector| selector.allows_channel(name, usage))
            })
        })
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let state = if self.is_enabled { "on" } else { "off" };
        let payloads =
            if self.skips_sanitizing { "skip-sanitize-payload" } else { "sanitize-payload" };
        let nopass = self.takes_any_password().then_some("nopass");
        [Some(state), nopass, Some(payloads)].into_iter().flatten().collect()
    }

    pub fn password_hashes(&self) -> Vec<&[u8]> {
        self.passwords.iter().flatten().map(PasswordHash::digits).collect()
    }

    /// Its own selector, then those that were added.
    pub fn selectors(&self) -> (&Selector, &[Selector]) {
        (&self.selectors[0], &self.selectors[1..])
    }

    /// Its name, then the rules that make it again.
    pub fn words(&self) -> Vec<Vec<u8>> {
        let (own, added) = self.selectors();
        let enclosed = |selector: &Selector| {
            let rules = Vec::from_iter(selector.rules().into_iter().map(fit_for_selector));
            [b"(", &rules.join(&b' ')[..], b")"].concat()
        };
        let mut words = vec![self.name.to_vec()];
        words.extend(self.flags().into_iter().map(Vec::from));
        words.extend(self.password_hashes().into_iter().map(|hash| [b"#", hash].concat()));
        words.extend(own.rules());
        words.extend(added.iter().map(enclosed));
        words
    }

    /// As ACL LIST shows it and the ACL file holds it.
    pub fn line(&self) -> Vec<u8> {
        [b"user ", &self.words().join(&b' ')[..]].concat()
    }
}

/// Quotes a rule that would otherwise open a quotation, or end the selector, when it is read.
fn fit_for_selector(rule: Vec<u8>) -> Vec<u8> {
    if rule.ends_with(b")") || rule.contains(&b'"') || rule.contains(&b'\'') {
        format!("\"{}\"", rule.escape_ascii()).into()
    } else {
        rule
    }
}

/// The first option of a SORT that names other keys. Anything that is no option is skipped, so
/// that nothing can hide one.
#[inline]
fn first_sort_pattern(command: &CommandEntry, args: &Args) -> Option<SortOption> {
    if !command.spec.has(Flag::SortPatterns) {
        return None;
    }
    let mut words = args.from(2);
    while let Some(option) = words.next() {
        if option.is("get") {
            return words.next().map(|_| SortOption::Get);
        } else if option.is("by") && words.next()?.contains(&b'*') {
            return Some(SortOption::By);
        } else if option.is("store") {
            words.next();
        }
    }
    None
}
