//! Users, and what `requirepass` does to the default one.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::prelude::*;
use crate::acl::{self, DefaultChannels, User, Users};

const CHANNELS: Choice<DefaultChannels> =
    Choice(&[("allchannels", DefaultChannels::All), ("resetchannels", DefaultChannels::None)]);

settings! {
    access: Access, "Access control", apply = apply, refresh = refresh;

    /// A user's name and ACL rules; give it once for each user.
    directives: Directives = Directives::Given(Given::new()), ["user"], FileOnly, UserLines, Secret;
    /// The file that users are read from and that ACL SAVE writes, in place of `user` directives.
    aclfile: PathBuf = PathBuf::new(), ["aclfile"], AtStart, Word;
    /// The channels that a new user or selector has: allchannels or resetchannels.
    default_channels: DefaultChannels = DefaultChannels::None, ["acl-pubsub-default"], Live, CHANNELS;
    /// The most entries in ACL LOG.
    log_len_max: usize = 128, ["acllog-max-len"], Live, Integer(0..=i64::MAX);

    @derived
    /// Once the server runs, only [`acl::change`] replaces them.
    users: Arc<Users>;
}

impl Access {
    pub fn file(&self) -> Option<&Path> {
        Some(&*self.aclfile).filter(|path| !path.as_os_str().is_empty())
    }
}

/// Each user's rules, by name.
type Given = BTreeMap<Vec<u8>, Vec<Vec<u8>>>;

#[derive(Clone)]
pub enum Directives {
    Given(Given),
    /// For CONFIG REWRITE. The default user is left out if `requirepass` says all about it, or it
    /// would override a later edit of that setting.
    Current {
        users: Arc<Users>,
        requirepass: Vec<u8>,
    },
}

impl Directives {
    /// Leaves none, since every change of a setting or a user would copy them.
    pub fn take_given(&mut self) -> Given {
        match self {
            Self::Given(directives) => std::mem::take(directives),
            Self::Current { .. } => Given::new(),
        }
    }
}

struct UserLines;

impl Format<Directives> for UserLines {
    fn parse(&self, word: &[u8]) -> Result<Directives, String> {
        self.parse_words(&[word])
    }

    fn parse_words(&self, words: &[&[u8]]) -> Result<Directives, String> {
        let mut directives = Directives::Given(Given::new());
        self.update(&mut directives, words).map(|()| directives)
    }

    /// Each directive adds a user. Its rules are checked at the start, when
    /// `acl-pubsub-default` is known.
    fn update(&self, value: &mut Directives, words: &[&[u8]]) -> Result<(), String> {
        let ([name, rules @ ..], Directives::Given(directives)) = (words, value) else {
            return Err("wrong number of arguments".into());
        };
        if !acl::is_one_word(name) {
            return Err("Usernames can't contain spaces or null characters".into());
        } else if directives.contains_key(*name) {
            return Err(
                "Duplicate user found. A user can only be defined once in config files".into()
            );
        }
        directives.insert(name.to_vec(), rules.iter().map(|rule| rule.to_vec()).collect());
        Ok(())
    }

    fn render(&self, _: &Directives) -> Vec<u8> {
        Vec::new()
    }

    fn lines(&self, value: &Directives) -> Lines {
        match value {
            Directives::Given(directives) => {
                let line =
                    |(name, rules): (_, &Vec<_>)| [std::slice::from_ref(name), rules].concat();
                directives.iter().map(line).collect()
            }
            Directives::Current { users, requirepass } => {
                let implied = User::open_default().with_only_password(requirepass).words();
                users.iter().map(User::words).filter(|words| *words != implied).collect()
            }
        }
    }
}

fn apply(runner: &mut Runner, old: &Config, new: &Config) {
    if new.requirepass != old.requirepass {
        let Ok(()) = acl::change::<_, Infallible>(runner.context, None, |users| {
            users.put(users.default_user().clone().with_only_password(&new.requirepass));
            Ok(())
        });
    }
}

fn refresh(_: &Server, config: &mut Config) {
    let requirepass = config.requirepass.clone();
    let access = &mut config.access;
    if access.file().is_none() {
        access.directives = Directives::Current { users: access.users.clone(), requirepass };
    }
}
