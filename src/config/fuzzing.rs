//! The fuzz target for config files.

use std::path::Path;

use shardis_shard::command::Arg;

use super::reader::{self, Reader};
use super::{Config, Setting};
use crate::base::fuzzing::Target;
use crate::base::protocol::split_words;

/// The lines that CONFIG REWRITE would write for a setting must give it the same value.
pub const CONFIG: Target = Target {
    name: "config",
    run: |text| {
        // `include` is the one directive that opens a file while the text is read.
        let mut lines = reader::lines(text).filter_map(|line| split_words(line.trim_ascii()));
        if lines.any(|words| words.args().get(0).is_some_and(|name| name.is("include"))) {
            return;
        }
        let mut reader = Reader::new(Path::new(""));
        reader.read_lines("", text);
        let (mut config, mut reread) = (Config::default(), Config::default());
        reader.directives.retain(|directive| directive.apply(&mut config).is_ok());
        let mut given: Vec<_> = reader.directives.iter().map(|it| it.setting).collect();
        given.sort_by_key(|setting| setting.name());
        given.dedup_by_key(|setting| setting.name());
        for setting in given {
            let (name, lines) = (setting.name(), (setting.lines)(&config));
            for words in &lines {
                assert_eq!(setting.give(&mut reread, words), Ok(()), "{name} {words:?}");
            }
            assert_eq!((setting.lines)(&reread), lines, "{name}");
            assert_eq!((setting.get)(&reread), (setting.get)(&config), "{name}");
        }
    },
    seeds: || {
        let defaults = Config::default();
        let line =
            |it: &Setting| [it.name().as_bytes(), b" ", &(it.get)(&defaults), b"\n"].concat();
        let others = [
            "\u{feff}# note\r\nrename-command get \"\"\r\nrename-command set 'p u t'\r\n",
            "user a on >secret ~k* +get (+set ~x)\nreplicaof 127.0.0.1 1\nsave 1 2\nsave \"\"\n",
            "notify-keyspace-events KEA\nmaxmemory 1gb\nserver-cpulist 0-7:2,9\nloadmodule x\n",
        ];
        Setting::all().map(line).chain(others.map(Vec::from)).collect()
    },
};
