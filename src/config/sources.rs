//! The command line: which sources of settings there are, and in what order they count.

use std::ffi::{OsStr, OsString};
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::reader::{self, Reader};
use super::settings::directives::CommandNames;
use super::{Config, SUBJECTS};
use crate::base::protocol::split_words;

const COMMAND_LINE: &str = "the command line";
const PROBLEMS_SHOWN_MAX: usize = 10;

pub enum Invocation {
    Help,
    Version,
    Serve(Box<Config>),
    /// What is wrong with the settings. Those that could be read say where the log is.
    Invalid(Box<Config>, String),
}

impl Invocation {
    /// `shardis [FILE] [-] [--name value...]... [-]`. The file counts first, then standard input.
    pub fn parse(
        arguments: impl Iterator<Item = OsString>,
        command_names: impl IntoIterator<Item = &'static str>,
    ) -> Self {
        let arguments: Vec<_> = arguments.collect();
        let arguments: Vec<_> = arguments.iter().map(|argument| argument.as_bytes()).collect();
        let (file, flags) = match &arguments[..] {
            [b"-v" | b"--version", ..] => return Self::Version,
            [file, flags @ ..] if !file.starts_with(b"-") => {
                (Some(Path::new(OsStr::from_bytes(file))), flags)
            }
            flags => (None, flags),
        };
        let (reads_stdin, flags) = match flags {
            [b"-", flags @ ..] | [flags @ .., b"-"] => (true, flags),
            flags => (false, flags),
        };
        let Some(flags) = group_flags(flags) else { return Self::Help };

        let mut config = Config::default();
        config.directives.renames = CommandNames::new(command_names);
        config.launch_folder = std::env::current_dir().unwrap_or_default();
        let mut reader = Reader::new(&config.launch_folder);
        if let Some(file) = file {
            let problem = reader.read_file(file).err();
            reader.problems.extend(problem);
            config.file = std::path::absolute(file).ok();
        }
        match reads_stdin.then(|| reader::read_text(std::io::stdin())) {
            Some(Ok(text)) => reader.read_lines("standard input", &text),
            Some(Err(error)) => {
                reader.problems.push(format!("cannot read settings from standard input: {error}"))
            }
            None => {}
        }
        for words in flags {
            match &Vec::from_iter(words.iter().map(Vec::as_slice))[..] {
                [] => reader.problems.push("expected a setting such as --port; see --help".into()),
                words => reader.take(COMMAND_LINE.into(), None, words),
            }
        }
        let mut problems = reader.problems;
        problems
            .extend(reader.directives.iter().filter_map(|given| given.apply(&mut config).err()));
        if problems.is_empty() {
            config.fit_shards_to_cpu_list();
            return Self::Serve(Box::new(config));
        }
        if problems.len() > PROBLEMS_SHOWN_MAX {
            let more = problems.split_off(PROBLEMS_SHOWN_MAX).len();
            problems.push(format!("and {more} more"));
        }
        Self::Invalid(Box::new(config), problems.join("\n"))
    }
}

/// Each flag's name and values, or `None` if help is asked for. What is no flag gives no words.
fn group_flags(arguments: &[&[u8]]) -> Option<Vec<Vec<Vec<u8>>>> {
    let (mut arguments, mut groups) = (arguments.iter().copied().peekable(), Vec::new());
    let is_value = |word: &&[u8]| !word.starts_with(b"--");
    while let Some(flag) = arguments.next() {
        if matches!(flag, b"-h" | b"--help") {
            return None;
        }
        // One argument may hold a whole line, such as "--save 60 1".
        let words = flag.strip_prefix(b"--").and_then(split_words);
        let mut words: Vec<Vec<u8>> =
            words.iter().flat_map(|words| words.args().iter()).map(Vec::from).collect();
        // As in Redis, `--save` alone means `--save ""`, and any other first value may start with dashes.
        let first = match &words[..] {
            [] => {
                while arguments.next_if(is_value).is_some() {}
                None
            }
            [name] if name.eq_ignore_ascii_case(b"save") => {
                arguments.next_if(is_value).or(Some(b""))
            }
            [_] => arguments.next(),
            _ => None,
        };
        let more = std::iter::from_fn(|| arguments.next_if(is_value));
        words.extend(first.into_iter().chain(more).map(Vec::from));
        groups.push(words);
    }
    Some(groups)
}

pub fn usage() -> String {
    let mut text = String::from(
        "Usage: shardis [redis.conf] [--setting value ...] [-]\n       shardis check FILE [--fix]\n       \
         shardis --version | --help\n\n\
         Settings have their names in redis.conf. With -, more are read from standard input.\n\
         Those on the command line override the others.\n",
    );
    let defaults = Config::default();
    for subject in SUBJECTS {
        let preface = subject.inert.map_or(String::new(), |reason| format!(" {reason}"));
        _ = writeln!(text, "\n{}:{preface}", subject.title);
        for setting in subject.settings {
            let default = (setting.get)(&defaults);
            let default =
                if default.is_empty() { "\"\"".into() } else { String::from_utf8_lossy(&default) };
            _ = writeln!(text, "  --{} {default}\n        {}", setting.name(), setting.help);
        }
    }
    text
}

#[cfg(test)]
pub mod tests {
    use std::fs;

    use tempfile::TempDir;

    use super::*;
    use crate::config::{Change, Setting};

    pub fn parse(arguments: &[&str]) -> Result<Box<Config>, String> {
        match Invocation::parse(arguments.iter().map(OsString::from), ["get", "set"]) {
            Invocation::Serve(config) => Ok(config),
            Invocation::Invalid(_, problems) => Err(problems),
            _ => panic!("{arguments:?} should start a server"),
        }
    }

    /// Writes the files, in which `@` stands for their folder, and reads the first.
    pub fn parse_files(files: &[(&str, &str)]) -> (TempDir, Result<Box<Config>, String>) {
        let folder = TempDir::new().unwrap();
        for (name, text) in files {
            let text = text.replace('@', folder.path().to_str().unwrap());
            fs::write(folder.path().join(name), text).unwrap();
        }
        let config = parse(&[folder.path().join(files[0].0).to_str().unwrap()]);
        (folder, config)
    }

    fn complaint_about(text: &str) -> String {
        parse_files(&[("main.conf", text)]).1.err().expect("a complaint")
    }

    #[test]
    fn every_default_reads_back_as_itself() {
        let mut config = Config::default();
        for setting in Setting::all().filter(|setting| setting.change != Change::FileOnly) {
            let default = (setting.get)(&config);
            assert_eq!((setting.set)(&mut config, &[&default]), Ok(()), "{}", setting.name());
            assert_eq!((setting.get)(&config), default, "{}", setting.name());
        }
    }

    #[test]
    fn no_two_settings_share_a_name() {
        let mut names: Vec<_> = Setting::all().flat_map(|setting| setting.names).collect();
        names.sort();
        let shared: Vec<_> = names.chunk_by(|a, b| a == b).filter(|same| same.len() > 1).collect();
        assert!(shared.is_empty(), "a setting that has become real is still inert: {shared:?}");
    }

    #[test]
    fn a_flag_takes_the_words_up_to_the_next() {
        let flags = ["--bind", "127.0.0.1", "-::1", "--save", "--logfile", "--odd", "--PORT 1"];
        let config = parse(&flags).unwrap();
        assert_eq!(
            (config.bind.len(), config.logfile.to_str(), config.port),
            (2, Some("--odd"), 1)
        );
        assert!(parse(&["--port", "1", "2"]).is_err() && parse(&["--port"]).is_err());
    }

    #[test]
    fn a_file_may_have_a_byte_order_mark_and_any_line_ending() {
        for newline in ["\n", "\r\n", "\r"] {
            let text = ["\u{feff}# note", "\tPort\t7", "hll-sparse-max-bytes 1KB"].join(newline);
            let config = parse_files(&[("main.conf", &text)]).1.unwrap();
            assert_eq!((config.port, config.limits.hll_sparse_max_bytes), (7, 1024));
        }
    }

    #[test]
    fn each_typo_is_refused_with_its_place_and_the_nearest_name() {
        let complaint = complaint_about("port 1\n\nmaxclinets 5\nprot 2\nport 3 # note\n");
        for expected in [
            "main.conf, line 3: there is no setting maxclinets; the nearest is maxclients",
            "line 4: there is no setting prot; the nearest is port",
            "line 5: port: wrong number of arguments; a comment needs a line of its own",
        ] {
            assert!(complaint.contains(expected), "no {expected:?} in: {complaint}");
        }
    }

    #[test]
    fn no_complaint_shows_a_secret() {
        for text in [
            "requirepass=hunter2",
            "requirepasshunter2=",
            "requirepass\nhunter2",
            "requirepass hunter2 hunter2",
            "requirepass \"hunter2",
            "requirpass hunter2",
            "masterauth hunter2 hunter2",
            "rename-command get hunter2\nrename-command set hunter2",
        ] {
            assert!(!complaint_about(text).contains("hunter2"), "{text}");
        }
        assert!(!parse(&["--requirepass=hunter2"]).err().unwrap().contains("hunter2"));
    }

    #[test]
    fn includes_are_read_in_place_and_in_order_of_name() {
        let (_folder, config) = parse_files(&[
            ("main", "port 1\ndatabases 1\ninclude @/*.conf\ninclude @/*.none\nmaxclients 1"),
            ("b.conf", "port 3\nmaxclients 3"),
            ("a.conf", "port 2\ndir @\ninclude relative"),
            (".hidden.conf", "nonsense"),
            ("relative", "databases 4"),
        ]);
        let config = config.unwrap();
        assert_eq!((config.port, config.databases, config.maxclients), (3, 4, 1));
    }

    #[test]
    fn an_include_that_loops_or_is_missing_is_refused() {
        let (_folder, looped) = parse_files(&[("a", "include @/b"), ("b", "\ninclude @/./a")]);
        let complaint = looped.err().unwrap();
        assert!(complaint.contains("b, line 2") && complaint.contains("itself"), "{complaint}");
        assert!(complaint_about("include @/missing").contains("cannot read"));
        assert!(parse_files(&[("a", "include @/b\ninclude @/b"), ("b", "port 1")]).1.is_ok());
    }

    #[test]
    fn limits_for_each_class_accumulate() {
        let name = "client-output-buffer-limit";
        let text = format!("{name} normal 1 2 3\n{name} pubsub 4 5 6\n{name} replica 7 8 9");
        let config = parse_files(&[("main", &text)]).1.unwrap();
        let limits = (Setting::find(name.as_bytes()).unwrap().get)(&config);
        assert_eq!(limits, b"normal 1 2 3 slave 7 8 9 pubsub 4 5 6");
    }

    #[test]
    fn what_cannot_safely_be_ignored_is_refused() {
        assert!(complaint_about("loadmodule /some.so").contains("no modules"));
        assert!(complaint_about("sentinel monitor a b 1 2").contains("Sentinel"));
        assert!(complaint_about("io-threads many").contains("integer"));
    }
}
