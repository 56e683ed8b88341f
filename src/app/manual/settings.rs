//! docs/settings.md, from the table of settings.

use std::fmt::Write;

use super::{check_page, origin_note};
use crate::config::{Change, Config, Mark, SUBJECTS, Setting};

fn row(setting: &Setting, defaults: &Config) -> String {
    let default = String::from_utf8((setting.get)(defaults)).unwrap();
    let default = match setting.name() {
        "shards" => "usable cores".into(),
        _ if default.is_empty() => "`\"\"`".into(),
        _ => format!("`{default}`"),
    };
    let change = match setting.change {
        Change::Live if setting.has(Mark::Protected) => "protected",
        Change::Live => "live",
        Change::AtStart => "at start",
        Change::FileOnly => "file only",
    };
    format!("| `{}` | {default} | {change} | {} |\n", setting.names.join("`, `"), setting.help)
}

fn page() -> String {
    let mut page = format!(
        "# Settings\n\n\
         [Configuration](configuration.md) explains how they are given. CONFIG SET changes those marked\n\
         live, and those marked protected if `enable-protected-configs` allows it.\n\n\
         {}",
        origin_note("`src/config/settings`")
    );
    let defaults = Config::default();
    for subject in SUBJECTS {
        let header = "| Setting | Default | Change | Meaning |\n|---|---|---|---|";
        let preface = subject.inert.map_or(String::new(), |reason| format!("{reason}\n\n"));
        writeln!(page, "\n## {}\n\n{preface}{header}", subject.title).unwrap();
        page.extend(subject.settings.iter().map(|setting| row(setting, &defaults)));
    }
    page
}

#[test]
fn the_manual_lists_every_setting() {
    check_page("settings.md", &page());
}
