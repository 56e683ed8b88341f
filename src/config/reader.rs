//! From the text of config files to a flat list of directives, with `include` expanded.
//!
//! No complaint quotes a value, which may be a password.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::{Config, Mark, Setting};
use crate::base::protocol::split_words;

pub const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
const FILE_BYTES_MAX: u64 = 64 << 20;

pub struct Directive {
    pub setting: &'static Setting,
    pub words: Vec<Vec<u8>>,
    /// Where it was given, for a complaint.
    place: String,
    /// Its index among the [`lines`] of its file, unless that was included or there is none.
    pub line: Option<usize>,
}

impl Directive {
    pub fn apply(&self, config: &mut Config) -> Result<(), String> {
        self.setting.give(config, &self.words).map_err(|problem| {
            let has_comment = self.words.iter().skip(1).any(|word| word.starts_with(b"#"));
            let advice = if has_comment { "; a comment needs a line of its own" } else { "" };
            format!("{}: {}: {problem}{advice}", self.place, self.setting.name())
        })
    }
}

pub struct Reader {
    pub directives: Vec<Directive>,
    pub problems: Vec<String>,
    /// What a relative `include` starts from. As in Redis, it follows `dir`.
    folder: PathBuf,
    launch_folder: PathBuf,
    /// The files being read, outermost first.
    open_files: Vec<PathBuf>,
    include_depth: usize,
}

impl Reader {
    pub fn new(launch_folder: &Path) -> Self {
        Self {
            directives: Vec::new(),
            problems: Vec::new(),
            folder: launch_folder.into(),
            launch_folder: launch_folder.into(),
            open_files: Vec::new(),
            include_depth: 0,
        }
    }

    pub fn read_file(&mut self, path: &Path) -> Result<(), String> {
        let text = File::open(path)
            .and_then(read_text)
            .map_err(|error| format!("cannot read the config file {path:?}: {error}"))?;
        // A pipe has no such name, and cannot be read twice anyway.
        let identity = path.canonicalize().unwrap_or_else(|_| path.into());
        if self.open_files.contains(&identity) {
            return Err(format!("{path:?} includes itself"));
        }
        self.open_files.push(identity);
        self.read_lines(&path.display().to_string(), &text);
        self.open_files.pop();
        Ok(())
    }

    pub fn read_lines(&mut self, source: &str, text: &[u8]) {
        for (index, line) in lines(text).enumerate() {
            let (line, place) = (line.trim_ascii(), format!("{source}, line {}", index + 1));
            if line.starts_with(b"#") {
                continue;
            }
            match split_words(line) {
                Some(words) => {
                    let line = Some(index).filter(|_| self.include_depth == 0);
                    self.take(place, line, &words.args().iter().collect::<Vec<_>>())
                }
                None => self.problems.push(format!("{place}: unbalanced quotes")),
            }
        }
    }

    /// Takes a name and its values.
    pub fn take(&mut self, place: String, line: Option<usize>, words: &[&[u8]]) {
        let [name, values @ ..] = words else { return };
        let Some(setting) = Setting::find(name) else {
            return self.problems.push(format!("{place}: {}", unknown(name, values.is_empty())));
        };
        let path = |word| Path::new(std::ffi::OsStr::from_bytes(word));
        match (setting.name(), values) {
            ("include", [pattern]) => {
                if let Err(problem) = self.include(path(pattern)) {
                    self.problems.push(format!("{place}: include: {problem}"));
                }
                return;
            }
            ("dir", [folder]) => self.folder = self.launch_folder.join(path(folder)),
            _ => {}
        }
        let list = match values {
            [only] if setting.has(Mark::List) => split_words(only),
            _ => None,
        };
        let words = match list.filter(|list| list.args().get(0).is_some()) {
            Some(list) => list.args().iter().map(Vec::from).collect(),
            None => values.iter().map(|&word| word.into()).collect(),
        };
        self.directives.push(Directive { setting, words, place, line });
    }

    /// A pattern may match nothing, but a plain path must exist.
    fn include(&mut self, path: &Path) -> Result<(), String> {
        let paths = match path.to_str().filter(|text| text.contains(['*', '?', '['])) {
            Some(pattern) => self.matches(pattern)?,
            None => vec![self.folder.join(path)],
        };
        self.include_depth += 1;
        let outcome = paths.iter().try_for_each(|path| self.read_file(path));
        self.include_depth -= 1;
        outcome
    }

    /// In order of name.
    fn matches(&self, pattern: &str) -> Result<Vec<PathBuf>, String> {
        let pattern =
            Path::new(&glob::Pattern::escape(&self.folder.to_string_lossy())).join(pattern);
        let paths = glob::glob(&pattern.to_string_lossy()).map_err(|error| error.msg)?;
        let paths: Result<Vec<_>, _> = paths.collect();
        // Editors leave hidden files beside the ones that they have open.
        let is_hidden =
            |path: &Path| path.file_name().is_some_and(|name| name.as_bytes().starts_with(b"."));
        let mut paths = paths.map_err(|error| error.to_string())?;
        paths.retain(|path| !path.is_dir() && (!is_hidden(path) || is_hidden(&pattern)));
        Ok(paths)
    }
}

pub fn read_text(source: impl Read) -> io::Result<Vec<u8>> {
    let mut text = Vec::new();
    source.take(FILE_BYTES_MAX + 1).read_to_end(&mut text)?;
    if text.contains(&0) {
        return Err(io::Error::other("it holds NUL bytes, as UTF-16 does; save it as UTF-8"));
    }
    if text.len() as u64 > FILE_BYTES_MAX {
        return Err(io::Error::other(format!("it is larger than {} MiB", FILE_BYTES_MAX >> 20)));
    }
    Ok(text)
}

/// The text's way of ending a line. A lone CR is one, or a comment would hide all of such a file.
pub fn line_ending(text: &[u8]) -> &'static [u8] {
    match text.iter().position(|&byte| byte == b'\n') {
        Some(end) if text[..end].ends_with(b"\r") => b"\r\n",
        None if text.contains(&b'\r') => b"\r",
        _ => b"\n",
    }
}

/// Each with its ending.
pub fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let ending = line_ending(text).last();
    let text = text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text);
    text.split_inclusive(move |byte| Some(byte) == ending)
}

/// Quotes only what looks like a name: the word may be `requirepass=secret`, or a password that
/// has slipped onto a line of its own.
fn unknown(word: &[u8], is_alone: bool) -> String {
    let name_len =
        word.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(byte));
    let (name, rest) = word.split_at(name_len.count());
    let name = String::from_utf8_lossy(name).to_ascii_lowercase();
    let nearest = Setting::all()
        .flat_map(|setting| setting.names)
        .map(|known| (strsim::osa_distance(&name, known), known))
        .min()
        .filter(|(distance, known)| *distance <= known.len().div_ceil(3));
    match nearest {
        Some((0, known)) => format!("{known} must be followed by a space and then its value"),
        Some((_, known)) if rest.is_empty() => {
            format!("there is no setting {name}; the nearest is {known}")
        }
        Some((_, known)) => format!("there is no such setting; the nearest is {known}"),
        None if rest.is_empty() && !is_alone => {
            format!("there is no setting {name}; --help lists them all")
        }
        None => "expected the name of a setting; --help lists them all".into(),
    }
}
