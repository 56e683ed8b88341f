//! `shardis check FILE [--fix]`: whether a snapshot or an append-only file is whole.
//!
//! It needs no server, and holds one value or one command at a time. The only repair is to cut off
//! a write that was never finished; whatever else is wrong, the file is left alone.

mod commands;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod snapshot;
mod window;

use std::ffi::OsString;
use std::fs::{File, OpenOptions};
use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use window::Window;

use super::aof::manifest::Manifest;

const USAGE: &str = "\
Usage: shardis check FILE [--fix]

Checks an RDB file, an append-only file, or a manifest and the files that it names.
With --fix, cuts an unfinished write off the end. Stop the server first.

Exit status: 0 sound or mended, 1 damaged, 2 unsupported or not checked,
3 torn (--fix would mend it).";

const MANIFEST_BYTES_MAX: usize = 16 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Sound = 0,
    Damaged = 1,
    NotChecked = 2,
    Torn = 3,
}

/// Why a file could not be read to its end.
enum Stop {
    Damaged {
        offset: u64,
        cause: String,
    },
    /// It may be sound, but is of a version or holds data that Shardis does not read.
    Unsupported {
        offset: u64,
        cause: String,
    },
    /// All before `sound_len` is whole, and all after it is one unfinished write.
    Torn {
        sound_len: u64,
        cause: &'static str,
    },
    Unreadable(io::Error),
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        Self::Unreadable(error)
    }
}

/// What is done about a torn end.
#[derive(Clone, Copy)]
enum Tear {
    Report,
    Trim,
    /// Later files build on what is missing.
    IsDamage,
}

/// `arguments` are those after `check`.
pub fn run(arguments: impl Iterator<Item = OsString>) -> ExitCode {
    let (flags, files): (Vec<_>, Vec<_>) =
        arguments.partition(|argument| argument.as_encoded_bytes().starts_with(b"-"));
    let verdict = match &files[..] {
        _ if flags.iter().any(|flag| flag == "--help" || flag == "-h") => {
            println!("{USAGE}");
            Verdict::Sound
        }
        [file] if flags.iter().all(|flag| flag == "--fix") => {
            let path = PathBuf::from(file);
            let tear = if flags.is_empty() { Tear::Report } else { Tear::Trim };
            check(&path, tear).unwrap_or_else(|error| not_checked(&path, &error))
        }
        _ => {
            eprintln!("{USAGE}");
            Verdict::NotChecked
        }
    };
    ExitCode::from(verdict as u8)
}

fn not_checked(path: &Path, error: &io::Error) -> Verdict {
    eprintln!("{}: {error}", path.display());
    Verdict::NotChecked
}

fn damaged(path: &Path, what: std::fmt::Arguments) -> Verdict {
    println!("{}: damaged{what}", path.display());
    Verdict::Damaged
}

fn has_extension(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|own| own == extension)
}

fn check(path: &Path, tear: Tear) -> io::Result<Verdict> {
    let mut window = Window::new(File::open(path)?)?;
    if !has_extension(path, "manifest") && !window.bytes().starts_with(b"file ") {
        return check_data(path, window, tear);
    }
    while window.grow()? {
        if window.bytes().len() > MANIFEST_BYTES_MAX {
            return Ok(damaged(path, format_args!(": too large to be a manifest")));
        }
    }
    Ok(match Manifest::parse(window.bytes()) {
        Ok(manifest) => check_parts(path, &manifest, tear),
        Err(fault) => damaged(path, format_args!(": {fault}")),
    })
}

/// Stops at the first file that is not sound, so nothing is trimmed after damage.
fn check_parts(manifest_path: &Path, manifest: &Manifest, tear: Tear) -> Verdict {
    let count = manifest.parts().count();
    for (part, number) in manifest.parts().zip(1..) {
        let path = manifest_path.with_file_name(&part.name);
        let tear = if number == count { tear } else { Tear::IsDamage };
        let checked = File::open(&path).and_then(Window::new);
        match checked.and_then(|window| check_data(&path, window, tear)) {
            Ok(Verdict::Sound) => {}
            Ok(verdict) => return verdict,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return damaged(manifest_path, format_args!(": {} is missing", part.name));
            }
            Err(error) => return not_checked(&path, &error),
        }
    }
    println!("{}: sound, {count} files", manifest_path.display());
    Verdict::Sound
}

/// A snapshot, commands, or the one and then the other.
fn check_data(path: &Path, mut window: Window, tear: Tear) -> io::Result<Verdict> {
    let is_named_rdb = has_extension(path, "rdb");
    let has_snapshot = is_named_rdb || matches!(window.bytes().first(), Some(b'R' | b'V'));
    let mut contents = Vec::new();
    let mut read = || {
        if has_snapshot {
            contents.push(snapshot::check(&mut window)?);
        }
        if !has_snapshot || !window.is_at_end()? {
            contents.push(format!("{} commands", commands::check(&mut window)?));
        }
        Ok(())
    };
    let name = path.display();
    match (read(), tear) {
        (Ok(()), _) => println!("{name}: sound, {}", contents.join(", ")),
        (Err(Stop::Unreadable(error)), _) => return Err(error),
        (Err(Stop::Damaged { offset, cause }), _) => {
            return Ok(damaged(path, format_args!(" at byte {offset}: {cause}")));
        }
        (Err(Stop::Unsupported { offset, cause }), _) => {
            println!("{name}: unsupported at byte {offset}: {cause}");
            return Ok(Verdict::NotChecked);
        }
        (Err(Stop::Torn { sound_len, cause }), Tear::IsDamage) => {
            let what = format_args!(" at byte {sound_len}: {cause}, and this is not the last file");
            return Ok(damaged(path, what));
        }
        (Err(Stop::Torn { sound_len, cause }), Tear::Report) => {
            let lost = path.metadata()?.len().saturating_sub(sound_len);
            println!("{name}: torn at byte {sound_len}: {cause}; --fix cuts off {lost} bytes");
            return Ok(Verdict::Torn);
        }
        (Err(Stop::Torn { sound_len, cause }), Tear::Trim) => {
            let lost = trim(path, sound_len, window.bytes_read())?;
            println!("{name}: mended, {lost} bytes cut off at byte {sound_len}: {cause}");
        }
    }
    Ok(Verdict::Sound)
}

/// Returns the number of bytes cut off.
fn trim(path: &Path, sound_len: u64, checked_len: u64) -> io::Result<u64> {
    let file = OpenOptions::new().write(true).open(path)?;
    if file.metadata()?.len() != checked_len {
        return Err(io::Error::other("it changed during the check; stop the server first"));
    }
    file.set_len(sound_len)?;
    file.sync_all()?;
    Ok(checked_len - sound_len)
}
