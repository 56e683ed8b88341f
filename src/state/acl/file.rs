//! The ACL file: a line for each user, as ACL LIST shows them.

use std::collections::BTreeSet;
use std::path::Path;

use super::{User, Users};
use crate::config::settings::access::{DefaultChannels, is_one_word};

/// Enough to mend a file by, and few enough for one line.
const PROBLEMS_MAX: usize = 20;

/// The users in the file, in place of `current`, whose namesakes keep their connections. Or else
/// what is wrong with it.
pub fn load(path: &Path, current: &Users, channels: DefaultChannels) -> Result<Users, String> {
    let name = path.display().to_string();
    let text = std::fs::read(path)
        .map_err(|error| format!("Error loading ACLs, opening file '{name}': {error}"))?;
    parse(&name, &text, current, channels)
}

pub(super) fn parse(
    file: &str,
    text: &[u8],
    current: &Users,
    channels: DefaultChannels,
) -> Result<Users, String> {
    let (mut users, mut defined, mut problems) = (current.clone(), BTreeSet::new(), Vec::new());
    users.put(User::open_default());
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
    for (line, number) in text.split(|&byte| byte == b'\n').zip(1..) {
        let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        let problem = match (words.next(), words.next()) {
            (None | Some([b'#', ..]), _) => continue,
            (Some(b"user"), Some(name)) if !is_one_word(name) => {
                format!(
                    "{file}:{number}: username '{}' contains invalid characters",
                    name.escape_ascii()
                )
            }
            (Some(b"user"), Some(name)) if !defined.insert(name) => {
                format!("WARNING: Duplicate user '{}' found on line {number}", name.escape_ascii())
            }
            (Some(b"user"), Some(name)) => {
                match users.blank(name, channels).with_rules(words, channels) {
                    Ok(user) => {
                        users.put(user);
                        continue;
                    }
                    Err(bad) => format!("{file}:{number}: {}", bad.discreetly()),
                }
            }
            _ => format!("{file}:{number} should start with user keyword followed by the username"),
        };
        problems.push(problem);
        if problems.len() == PROBLEMS_MAX {
            break;
        }
    }
    if !problems.is_empty() {
        return Err(problems.join(". "));
    }
    for user in current.iter().filter(|user| !defined.contains(&*user.name)) {
        users.remove(&user.name);
    }
    Ok(users)
}

pub(super) fn text_of(users: &Users) -> Vec<u8> {
    users.iter().flat_map(|user| user.line().into_iter().chain([b'\n'])).collect()
}

/// Replaces the file in one step, unless it would not read back as these users. The format has no
/// way to spell an empty name.
pub fn save(path: &Path, users: &Users) -> Result<(), String> {
    let text = text_of(users);
    match parse("line", &text, users, DefaultChannels::None) {
        Ok(read_back) if text_of(&read_back) == text => {
            crate::base::files::replace(path, &text).map_err(|error| error.to_string())
        }
        Ok(_) => Err("a user would be different when read back".into()),
        Err(problems) => Err(format!("it could not be read back: {problems}")),
    }
}
