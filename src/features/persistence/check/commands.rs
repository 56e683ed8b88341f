//! Checks the commands of an append-only file, and tells a torn end from damage.

use shardis_shard::command::{Args, quoted};

use super::{Stop, Window};
use crate::features::persistence::aof::reader::{Entry, next_entry};
use crate::state::registry::{Registry, Unresolved};

/// Enough for a command's count, and the length and letters of its name.
const COMMAND_START_LEN_MAX: usize = 64;

/// Reads to the end of the file, and returns the number of commands.
pub fn check(window: &mut Window) -> Result<u64, Stop> {
    let (mut count, mut spans) = (0, Vec::new());
    let mut open_multi_offset = None;
    loop {
        let offset = window.offset();
        let damaged = |cause: String| Stop::Damaged { offset, cause };
        let torn = |cause| Stop::Torn { sound_len: open_multi_offset.unwrap_or(offset), cause };
        spans.clear();
        match next_entry(window.bytes(), &mut spans) {
            Ok(Some((Entry::Annotation, len))) => window.advance(len),
            Ok(Some((Entry::Command, len))) => {
                let name = resolve(&Args::new(window.bytes(), &spans)).map_err(damaged)?;
                open_multi_offset = match (name, open_multi_offset) {
                    ("multi", None) => Some(offset),
                    ("exec", Some(_)) => None,
                    ("multi", Some(_)) => return Err(damaged("MULTI inside MULTI".into())),
                    ("exec", None) => return Err(damaged("EXEC without MULTI".into())),
                    (_, unchanged) => unchanged,
                };
                count += 1;
                window.advance(len);
            }
            Ok(None) if window.grow()? => {}
            Ok(None) if holds_later_command(window.bytes()) => return Err(damaged(OVERRUN.into())),
            Ok(None) if !window.bytes().is_empty() => return Err(torn("an unfinished command")),
            Ok(None) if open_multi_offset.is_some() => return Err(torn("MULTI without EXEC")),
            Ok(None) => return Ok(count),
            Err(damage) => {
                let may_be_torn = !holds_later_command(&window.bytes()[..damage.offset]);
                window.advance(damage.offset);
                let offset = window.offset();
                return Err(match may_be_torn && has_only_zeros_left(window)? {
                    true => torn("zeros in place of a write"),
                    false => Stop::Damaged { offset, cause: damage.to_string() },
                });
            }
        }
    }
}

const OVERRUN: &str = "a command that runs past the end of the file, over what look like others";

/// The name of a command that the server would accept.
fn resolve(args: &Args) -> Result<&'static str, String> {
    Registry::get().resolve(args).map(|command| command.spec.name).map_err(|refusal| {
        let name = quoted(&args[0], COMMAND_START_LEN_MAX).escape_ascii();
        match refusal {
            Unresolved::WrongArity(_) => format!("the wrong number of arguments for \"{name}\""),
            _ => format!("an unknown command, \"{name}\""),
        }
    })
}

/// A damaged length can make a command swallow the rest of the file, which then looks torn.
fn holds_later_command(unfinished: &[u8]) -> bool {
    memchr::memmem::find_iter(unfinished, b"\r\n*").any(|place| {
        let rest = &unfinished[place + 2..];
        let start = &rest[..rest.len().min(COMMAND_START_LEN_MAX)];
        let mut lines = start.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii_end);
        lines.nth(1).is_some_and(|length| length.starts_with(b"$"))
            && lines.next().is_some_and(|name| Registry::get().find(name).is_some())
    })
}

/// After a power cut, a file may have been lengthened without its data having been written.
fn has_only_zeros_left(window: &mut Window) -> std::io::Result<bool> {
    while !window.is_at_end()? {
        if window.bytes().iter().any(|&byte| byte != 0) {
            return Ok(false);
        }
        window.advance(window.bytes().len());
    }
    Ok(true)
}
