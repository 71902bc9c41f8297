//! Dependencies between the crate's modules point one way, in the order that `lib.rs` gives, and
//! a name means one thing.

use std::collections::BTreeMap;
use std::fs::read_to_string;
use std::path::{Path, PathBuf};

#[test]
fn each_module_uses_only_those_listed_after_it() {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let lib = read_to_string(src.join("lib.rs")).unwrap();
    let list = lib.split_once("in this list:").unwrap().1.split_once("\n\n").unwrap().0;
    let layers: Vec<_> = list.split('`').skip(1).step_by(2).collect();
    assert_eq!(layers.len(), lib.lines().filter(|line| line.starts_with("mod ")).count());
    for (layer, file, text) in sources().into_iter().filter(|it| it.0 != "lib") {
        let index = layers.iter().position(|&it| it == layer).unwrap();
        let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
        for path in code.flat_map(|line| line.split("crate::").skip(1)) {
            let used = path.split(|c: char| !c.is_alphabetic()).next().unwrap();
            assert!(layers[index..].contains(&used), "{file:?} uses `crate::{used}`");
        }
    }
}

/// One that the simulation does not see would stop it, or make a seed unrepeatable.
#[test]
fn threads_and_the_clock_come_only_from_the_crate_that_simulates_them() {
    let mut paths = vec![Path::new(env!("CARGO_MANIFEST_DIR")).join("src")];
    while let Some(path) = paths.pop() {
        if let Ok(entries) = path.read_dir() {
            paths.extend(entries.map(|entry| entry.unwrap().path()));
            continue;
        }
        let text = read_to_string(&path).unwrap();
        for name in
            ["std::thread", "time::Instant", "Duration, Instant", "mpsc", "parking_lot::Condvar"]
        {
            assert!(!text.contains(name), "{path:?} uses `{name}`");
        }
    }
}

/// Each source file with its layer, which is its directory or else its own name.
fn sources() -> Vec<(String, PathBuf, String)> {
    let mut found = Vec::new();
    for entry in Path::new(env!("CARGO_MANIFEST_DIR")).join("src").read_dir().unwrap() {
        let top = entry.unwrap().path();
        let layer = top.file_stem().unwrap().to_string_lossy().into_owned();
        let mut paths = vec![top];
        while let Some(path) = paths.pop() {
            match path.read_dir() {
                Ok(entries) => paths.extend(entries.map(|entry| entry.unwrap().path())),
                Err(_) => found.push((layer.clone(), path.clone(), read_to_string(path).unwrap())),
            }
        }
    }
    found
}

fn first_word(text: &str) -> &str {
    text.split(|c: char| !c.is_alphanumeric()).next().unwrap()
}

/// The names of the types that a file defines outside any block.
fn types_in(text: &str) -> impl Iterator<Item = &str> {
    let unindented = text.lines().filter(|line| !line.starts_with([' ', '/']));
    unindented.filter_map(|line| {
        let mut words = line.split(' ').skip_while(|word| word.starts_with("pub"));
        let is_type = matches!(words.next()?, "struct" | "enum" | "type" | "trait");
        words.next().filter(|_| is_type).map(first_word)
    })
}

#[test]
fn no_two_types_and_no_two_files_share_a_name() {
    let (sources, mut seen) = (sources(), BTreeMap::new());
    for (_, file, text) in &sources {
        let file_name = file.file_name().unwrap().to_str().filter(|&name| name != "mod.rs");
        for name in types_in(text).chain(file_name) {
            let other = seen.insert(name, file);
            assert!(other.is_none(), "`{name}` is both in {file:?} and in {other:?}");
        }
    }
    assert!(seen.contains_key("Superblock") && seen.contains_key("replay.rs"));
}

#[test]
fn a_type_has_methods_only_in_the_layer_that_defines_it() {
    let sources = sources();
    let mut layers = BTreeMap::new();
    for (layer, _, text) in &sources {
        layers.extend(types_in(text).map(|name| (name, layer)));
    }
    for (layer, file, text) in &sources {
        for line in text.lines().filter(|line| line.starts_with("impl") && !line.contains(" for "))
        {
            let after_generics = line.split_once("> ").filter(|_| line.starts_with("impl<"));
            let name = first_word(after_generics.map_or(&line["impl ".len()..], |it| it.1));
            assert!(layers.get(name).is_none_or(|&home| home == layer), "{file:?} has `{line}`");
        }
    }
    assert_eq!(layers["Array"], "namespace");
}
