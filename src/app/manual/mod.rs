//! The pages of the manual that are made from the tables. A test fails if one is out of date.

mod commands;
mod settings;

use std::fs;
use std::path::Path;

/// While this is set, the tests write the pages.
const UPDATE_VARIABLE: &str = "SHARDIS_UPDATE_DOCS";

fn origin_note(table: &str) -> String {
    format!("This page is generated from {table} by `{UPDATE_VARIABLE}=1 cargo test manual`.\n")
}

fn check_page(name: &str, text: &str) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs").join(name);
    if std::env::var_os(UPDATE_VARIABLE).is_some() {
        fs::write(&path, text).unwrap();
    }
    assert!(
        fs::read_to_string(path).is_ok_and(|stored| stored == text),
        "docs/{name} is out of date: run this test with {UPDATE_VARIABLE}=1"
    );
}
