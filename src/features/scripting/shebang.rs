//! The `#!` line that gives a script its flags, or a library its name.

use shardis_shard::client_errors;
use shardis_shard::command::{Arg, CommandError, CommandResult, OwnedArgs};

use crate::base::protocol::split_words;

pub const BAD_NAME: &str = "ERR Library names can only contain letters, numbers, or underscores(_) and must be at least one character long";

client_errors! {
    enum ShebangError {
        Unterminated => "ERR Invalid script shebang",
        UnbalancedQuotes => "ERR Invalid engine in script shebang",
        NoMetadata => "ERR Missing library metadata",
        InvalidMetadata => "ERR Invalid library metadata",
        NameRepeated => "ERR Invalid metadata value, name argument was given multiple times",
        NoName => "ERR Library name was not given",
        BadName => BAD_NAME,
    }
}

/// All but the first lift a restriction that applies only under a memory limit, on a replica or in
/// a cluster.
#[derive(Clone, Copy)]
pub enum ScriptFlag {
    NoWrites,
    AllowOom,
    AllowStale,
    NoCluster,
    AllowCrossSlotKeys,
}

impl ScriptFlag {
    pub const NAMED: &[(&str, Self)] = &[
        ("no-writes", Self::NoWrites),
        ("allow-oom", Self::AllowOom),
        ("allow-stale", Self::AllowStale),
        ("no-cluster", Self::NoCluster),
        ("allow-cross-slot-keys", Self::AllowCrossSlotKeys),
    ];
}

#[derive(Clone, Copy, Default)]
pub struct Flags(u8);

impl Flags {
    pub fn insert(&mut self, flag: ScriptFlag) {
        self.0 |= 1 << flag as u8;
    }

    pub fn has(self, flag: ScriptFlag) -> bool {
        self.0 & (1 << flag as u8) != 0
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> + Clone {
        ScriptFlag::NAMED.iter().filter(move |&&(_, flag)| self.has(flag)).map(|&(name, _)| name)
    }
}

pub fn is_valid_name(name: &[u8]) -> bool {
    !name.is_empty() && name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

/// The Lua in `source`. It keeps the shebang's line break, so that lines keep their numbers.
pub fn body(source: &[u8]) -> &[u8] {
    if source.starts_with(b"#!") {
        &source[memchr::memchr(b'\n', source).unwrap_or(source.len())..]
    } else {
        source
    }
}

/// The words of the shebang, the first of which starts with `#!`.
fn words(
    source: &[u8],
    unterminated: ShebangError,
    unbalanced: ShebangError,
) -> CommandResult<OwnedArgs> {
    let line_len = memchr::memchr(b'\n', source).ok_or(unterminated)?;
    Ok(split_words(&source[..line_len]).ok_or(unbalanced)?)
}

/// A script's flags, if it has a shebang.
pub fn script_flags(source: &[u8]) -> CommandResult<Option<Flags>> {
    if !source.starts_with(b"#!") {
        return Ok(None);
    }
    let words = words(source, ShebangError::Unterminated, ShebangError::UnbalancedQuotes)?;
    let words = words.args();
    if &words[0] != b"#!lua" {
        return Err(CommandError::worded(&[
            b"ERR Unexpected engine in script shebang: ",
            &words[0],
        ]));
    }
    let mut flags = Flags::default();
    for option in words.from(1) {
        let Some(list) = option.strip_prefix(b"flags=") else {
            return Err(CommandError::worded(&[b"ERR Unknown lua shebang option: ", option]));
        };
        for name in list.split(|&byte| byte == b',').filter(|_| !list.is_empty()) {
            let known = ScriptFlag::NAMED.iter().find(|(known, _)| known.as_bytes() == name);
            let unknown =
                || CommandError::worded(&[b"ERR Unexpected flag in script shebang: ", name]);
            flags.insert(known.ok_or_else(unknown)?.1);
        }
    }
    Ok(Some(flags))
}

pub fn library_name(source: &[u8]) -> CommandResult<Box<[u8]>> {
    if !source.starts_with(b"#!") {
        return Err(ShebangError::NoMetadata.into());
    }
    let words = words(source, ShebangError::InvalidMetadata, ShebangError::InvalidMetadata)?;
    let words = words.args();
    let mut name = None;
    for option in words.from(1) {
        let Some((_, value)) = option.split_at_checked(5).filter(|(key, _)| key.is("name=")) else {
            return Err(CommandError::worded(&[b"ERR Invalid metadata value given: ", option]));
        };
        if name.replace(value).is_some() {
            return Err(ShebangError::NameRepeated.into());
        }
    }
    let name = name.ok_or(ShebangError::NoName)?;
    if !is_valid_name(name) {
        return Err(ShebangError::BadName.into());
    }
    match &words[0][2..] {
        engine if engine.is("lua") => Ok(name.into()),
        engine => Err(CommandError::worded(&[b"ERR Engine '", engine, b"' not found"])),
    }
}
