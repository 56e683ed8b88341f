//! What a setting is, and the macro that declares a subject's settings.

use shardis_shard::command::Arg;

use super::{Config, SUBJECTS};
use crate::config::formats::Lines;

/// When a setting can be changed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    AtStart,
    Live,
    /// A directive, such as `user`, that CONFIG GET and CONFIG SET do not know.
    FileOnly,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mark {
    /// CONFIG SET needs `enable-protected-configs`.
    Protected,
    /// Its value is kept out of errors and logs.
    Secret,
    /// It is for tests, and CONFIG GET gives it only by its full name.
    Hidden,
    /// It is fixed at start, but CONFIG SET takes the value that it has. A tool that writes back
    /// what CONFIG GET gave skips only the settings that are fixed in Redis.
    Restatable,
    /// CONFIG SET is answered LOADING while the data is.
    NotDuringLoad,
    /// It takes several words. In a file or on the command line, one argument may hold them all,
    /// quotes included.
    List,
}

/// Returns what is wrong with the words, if anything.
type Setter = fn(&mut Config, &[&[u8]]) -> Result<(), String>;

pub struct Setting {
    /// The name, then any older ones.
    pub names: &'static [&'static str],
    pub help: &'static str,
    pub change: Change,
    pub marks: &'static [Mark],
    pub get: fn(&Config) -> Vec<u8>,
    pub set: Setter,
    /// Takes each line after a file's first for this setting.
    pub repeat: Setter,
    pub lines: fn(&Config) -> Lines,
}

impl Setting {
    pub fn all() -> impl Iterator<Item = &'static Self> {
        SUBJECTS.iter().flat_map(|subject| subject.settings)
    }

    pub fn find(name: &[u8]) -> Option<&'static Self> {
        Self::all().find(|setting| setting.names.iter().any(|known| name.is(known)))
    }

    pub fn name(&self) -> &'static str {
        self.names[0]
    }

    /// Takes one of its lines from a file or the command line.
    pub fn give(&self, config: &mut Config, words: &[Vec<u8>]) -> Result<(), String> {
        let is_repeat = config.just_set.contains(&self.name());
        if !is_repeat {
            config.just_set.push(self.name());
        }
        let words: Vec<_> = words.iter().map(Vec::as_slice).collect();
        (if is_repeat { self.repeat } else { self.set })(config, &words)
    }

    pub fn has(&self, mark: Mark) -> bool {
        self.marks.contains(&mark)
    }
}

/// Why CONFIG SET changes nothing.
pub struct SettingError {
    pub setting: &'static str,
    pub problem: String,
}

impl SettingError {
    pub fn new(setting: &'static str, problem: impl Into<String>) -> Self {
        Self { setting, problem: problem.into() }
    }
}

/// The settings of one subject.
pub struct Subject {
    pub title: &'static str,
    pub settings: &'static [Setting],
    /// Why its settings have no effect, if they have none.
    pub inert: Option<&'static str>,
}

impl Subject {
    pub const fn new(title: &'static str, settings: &'static [Setting]) -> Self {
        Self { title, settings, inert: None }
    }
}

impl Config {
    /// Says in one line which of the settings just given have no effect.
    pub fn log_inert_settings(&self) {
        let subjects = SUBJECTS.iter().filter(|subject| subject.inert.is_some());
        let inert = subjects.flat_map(|subject| subject.settings).map(Setting::name);
        let given: Vec<_> = inert.filter(|name| self.just_set.contains(name)).collect();
        if !given.is_empty() {
            log::info!(
                "Settings without effect in Shardis (--help says why): {}",
                given.join(", ")
            );
        }
    }
}

macro_rules! setting {
    ($subject:ident.$field:ident, $names:expr, $change:ident, $format:expr, [$($mark:ident)*], $help:literal) => {
        $crate::config::settings::table::Setting {
            names: &$names,
            help: $help.trim_ascii(),
            change: $crate::config::settings::table::Change::$change,
            marks: &[$($crate::config::settings::table::Mark::$mark),*],
            get: |config| $format.render(&config.$subject.$field),
            set: |config, words| $format.update(&mut config.$subject.$field, words),
            repeat: |config, words| $format.repeat(&mut config.$subject.$field, words),
            lines: |config| $format.lines(&config.$subject.$field),
        }
    };
}

/// Declares a subject's struct and its `SUBJECT`.
///
/// ```text
/// field_of_config: Struct, "Title" [, inert = "why"];
/// /// One line of help.
/// field: Type = default, ["name", "older-name"], Change, Format [, Mark]...;
/// ```
macro_rules! settings {
    (
        $subject:ident: $struct:ident, $title:literal $(, inert = $inert:expr)?;
        $(#[doc = $help:literal] $field:ident: $type:ty = $default:expr, $names:expr, $change:ident, $format:expr $(, $mark:ident)*;)*
    ) => {
        #[derive(Clone)]
        pub struct $struct {
            $(#[doc = $help] pub $field: $type,)*
        }

        impl Default for $struct {
            fn default() -> Self {
                Self { $($field: $default,)* }
            }
        }

        #[allow(clippy::needless_update, reason = "most subjects are not inert")]
        pub const SUBJECT: Subject = Subject {
            $(inert: Some($inert),)?
            ..Subject::new($title, &[$(setting!($subject.$field, $names, $change, $format, [$($mark)*], $help)),*])
        };
    };
}

pub(crate) use {setting, settings};
