//! Checks that imports run one way: down the layers, and in no circle among a layer's subjects.
//! Code that is compiled only for tests and fuzzing may reach anywhere.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

const LAYERS: [&str; 9] =
    ["base", "config", "io", "state", "engine", "features", "commands", "worker", "app"];

type Module = Vec<String>;

/// A crate's modules, each with the paths inside the crate that it names.
fn imports(root_file: &str) -> BTreeMap<Module, Vec<Module>> {
    let root_file = Path::new(env!("CARGO_MANIFEST_DIR")).join(root_file);
    let mut found = BTreeMap::new();
    let mut to_read: Vec<(Module, PathBuf)> = vec![(Vec::new(), root_file)];
    while let Some((module, file)) = to_read.pop() {
        let code = shipped_code(&fs::read_to_string(&file).unwrap());
        for child in code.lines().filter_map(|line| line.split_once("mod ")?.1.strip_suffix(';')) {
            let [flat, nested] =
                [".rs", "/mod.rs"].map(|end| file.with_file_name(format!("{child}{end}")));
            let path = [&module[..], &[child.to_owned()]].concat();
            to_read.push((path, if flat.exists() { flat } else { nested }));
        }
        found.insert(module.clone(), paths_in(&code, &module));
    }
    found
}

/// Without comments, and without the items that only tests and fuzzing have.
fn shipped_code(source: &str) -> String {
    let mut lines = source.lines().filter(|line| !line.trim_start().starts_with("//"));
    let mut code = String::new();
    while let Some(line) = lines.next() {
        if !["#[cfg(test)]", "#[cfg(any(test, fuzzing))]"].contains(&line.trim()) {
            code.extend([line, "\n"]);
            continue;
        }
        let indent = |line: &str| line.len() - line.trim_start().len();
        lines.find(|next| indent(next) == indent(line) && next.ends_with([';', '}', ',']));
    }
    code
}

fn paths_in(code: &str, module: &Module) -> Vec<Module> {
    let mut paths = Vec::new();
    for (start, _) in code.match_indices("crate::").chain(code.match_indices("super::")) {
        if !code[..start].ends_with([':', '$']) {
            read_tree(&code[start..], module.clone(), &mut paths);
        }
    }
    paths
}

/// Reads `a::b` or `a::{b, c::d}` from the start of `text`. Returns what follows it.
fn read_tree<'a>(text: &'a str, mut path: Module, paths: &mut Vec<Module>) -> &'a str {
    if let Some(mut rest) = text.strip_prefix('{') {
        while !rest.trim_start().starts_with('}') {
            rest = read_tree(rest.trim_start(), path.clone(), paths);
            rest = rest.trim_start_matches(|it| !matches!(it, ',' | '}')).trim_start_matches(',');
        }
        return &rest.trim_start()[1..];
    }
    let rest = text.trim_start_matches(|it: char| it.is_alphanumeric() || it == '_');
    match &text[..text.len() - rest.len()] {
        "crate" => path.clear(),
        "super" => _ = path.pop(),
        name => path.push(name.to_owned()),
    }
    match rest.strip_prefix("::") {
        Some(rest) => read_tree(rest, path, paths),
        None => {
            paths.push(path);
            rest
        }
    }
}

/// The children of `parent` that are in a circle of imports, or between two, with what they import.
fn circles(
    imports: &BTreeMap<Module, Vec<Module>>,
    parent: &str,
) -> BTreeMap<String, BTreeSet<String>> {
    let child = |path: &Module| match &path[..] {
        [first, second, ..] if first == parent && imports.contains_key(&path[..2]) => {
            Some(second.clone())
        }
        _ => None,
    };
    let mut graph = BTreeMap::<String, BTreeSet<String>>::new();
    for (module, paths) in imports {
        let Some(from) = child(module) else { continue };
        let others = paths.iter().filter_map(child).filter(|to| *to != from);
        graph.entry(from.clone()).or_default().extend(others);
    }
    assert!(!graph.is_empty(), "{parent} has no modules");
    let is_at_an_end = |graph: &BTreeMap<_, BTreeSet<_>>, name: &String| {
        graph[name].is_empty() || !graph.values().any(|targets| targets.contains(name))
    };
    while let Some(name) = graph.keys().find(|name| is_at_an_end(&graph, name)).cloned() {
        graph.remove(&name);
        graph.values_mut().for_each(|targets| _ = targets.remove(&name));
    }
    graph
}

#[test]
fn imports_run_down_the_layers() {
    let rank = |path: &Module| LAYERS.iter().position(|layer| *layer == path[0]).expect("a layer");
    let mut upward = Vec::new();
    for (module, paths) in imports("src/lib.rs").iter().filter(|(module, _)| !module.is_empty()) {
        let above = paths.iter().filter(|path| rank(path) > rank(module));
        upward.extend(above.map(|path| format!("{} uses {}", module.join("::"), path.join("::"))));
    }
    assert!(upward.is_empty(), "{upward:#?}");
}

#[test]
fn the_subjects_of_a_layer_form_no_circle() {
    let imports = imports("src/lib.rs");
    let found = Vec::from_iter(LAYERS.iter().flat_map(|layer| circles(&imports, layer)));
    assert!(found.is_empty(), "{found:#?}");
}

#[test]
fn the_benchmark_s_comparisons_form_no_circle() {
    let found = circles(&imports("bench/src/main.rs"), "compare");
    assert!(found.is_empty(), "{found:#?}");
}

#[test]
fn a_circle_is_found() {
    let module = |name: &str| vec!["layer".to_owned(), name.to_owned()];
    let sources = [
        ("a", "use super::{b::{X, Y}, d};"),
        ("b", "crate::layer::c::f();"),
        ("c", "use super::a;"),
        ("d", ""),
    ];
    let imports = sources.map(|(name, code)| (module(name), paths_in(code, &module(name))));
    assert_eq!(Vec::from_iter(circles(&imports.into(), "layer").into_keys()), ["a", "b", "c"]);
}
