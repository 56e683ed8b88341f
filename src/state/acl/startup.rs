//! The users that the server starts with.

use super::{User, Users, file};
use crate::config::Config;

/// From `requirepass`, the `user` directives and the ACL file. The directives are taken out of the
/// settings, which every CONFIG SET copies.
pub fn load_users(config: &mut Config) -> Result<Users, String> {
    let directives = std::mem::take(&mut config.access.directives);
    let (access, requirepass) = (&config.access, &config.requirepass);
    let channels = access.default_channels;
    let mut users = Users::default();
    let by_requirepass = User::open_default().with_only_password(requirepass);
    users.put(by_requirepass);
    for (name, rules) in &directives {
        let blank = users.blank(name, channels);
        users.put(blank.with_rules(rules.iter().map(Vec::as_slice), channels).map_err(|bad| {
            format!("the `user` directive for '{}': {}", name.escape_ascii(), bad.discreetly())
        })?);
    }
    if let Some(path) = access.file() {
        if !directives.is_empty() {
            return Err(
                "there are both `user` directives and an `aclfile`. Keep all users in one of them."
                    .into(),
            );
        }
        users = file::load(path, &users, channels)?;
    }
    let default = users.default_user();
    if !requirepass.is_empty() && !default.has_password(requirepass) {
        log::warn!(
            "requirepass has no effect, because `aclfile` or `user default` decides the default user's passwords{}",
            if default.is_open() { ". The default user needs NO password" } else { "" }
        );
    }
    Ok(users)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Setting;

    #[test]
    fn the_settings_keep_no_directives_for_later_changes_to_copy() {
        let mut config = Config::default();
        (Setting::find(b"user").unwrap().set)(&mut config, &[b"ann", b"on"]).unwrap();
        assert!(load_users(&mut config).unwrap().named(b"ann").is_some());
        assert!(config.access.directives.is_empty());
    }
}
