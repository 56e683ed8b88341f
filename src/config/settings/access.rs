//! Where users come from, and the ACL log.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::prelude::*;

const CHANNELS: Choice<DefaultChannels> =
    Choice(&[("allchannels", DefaultChannels::All), ("resetchannels", DefaultChannels::None)]);

settings! {
    access: Access, "Access control";

    /// A user's name and ACL rules; give it once for each user.
    directives: UserDirectives = UserDirectives::new(), ["user"], FileOnly, UserLines, Secret;
    /// The file that users are read from and that ACL SAVE writes, in place of `user` directives.
    aclfile: PathBuf = PathBuf::new(), ["aclfile"], AtStart, Word;
    /// The channels that a new user or selector has: allchannels or resetchannels.
    default_channels: DefaultChannels = DefaultChannels::None, ["acl-pubsub-default"], Live, CHANNELS;
    /// The most entries in ACL LOG.
    log_len_max: usize = 128, ["acllog-max-len"], Live, Integer(0..=i64::MAX);
}

impl Access {
    pub fn file(&self) -> Option<&Path> {
        Some(&*self.aclfile).filter(|path| !path.as_os_str().is_empty())
    }
}

/// Each user's rules, by name.
pub type UserDirectives = BTreeMap<Vec<u8>, Vec<Vec<u8>>>;

struct UserLines;

impl Format<UserDirectives> for UserLines {
    fn parse(&self, word: &[u8]) -> Result<UserDirectives, String> {
        self.parse_words(&[word])
    }

    fn parse_words(&self, words: &[&[u8]]) -> Result<UserDirectives, String> {
        let mut directives = UserDirectives::new();
        self.update(&mut directives, words).map(|()| directives)
    }

    /// Each directive adds a user. Its rules are checked at the start, when
    /// `acl-pubsub-default` is known.
    fn update(&self, directives: &mut UserDirectives, words: &[&[u8]]) -> Result<(), String> {
        let [name, rules @ ..] = words else {
            return Err("wrong number of arguments".into());
        };
        if !is_one_word(name) {
            return Err("Usernames can't contain spaces or null characters".into());
        } else if directives.contains_key(*name) {
            return Err(
                "Duplicate user found. A user can only be defined once in config files".into()
            );
        }
        directives.insert(name.to_vec(), rules.iter().map(|rule| rule.to_vec()).collect());
        Ok(())
    }

    fn render(&self, _: &UserDirectives) -> Vec<u8> {
        Vec::new()
    }

    fn lines(&self, value: &UserDirectives) -> Lines {
        let line = |(name, rules): (_, &Vec<_>)| [std::slice::from_ref(name), rules].concat();
        value.iter().map(line).collect()
    }
}

/// `acl-pubsub-default`: the channels that a new selector has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DefaultChannels {
    All,
    None,
}

/// Whether it can be a name or a pattern, which are written out between spaces.
pub fn is_one_word(text: &[u8]) -> bool {
    !text.iter().any(|byte| b" \t\n\x0b\x0c\r\0".contains(byte))
}
