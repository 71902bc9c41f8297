//! The structure that the compiler does not hold: modules depend on each other in one direction, and a type owns
//! its state and has its methods in its own folder.

use std::collections::BTreeMap;
use std::fs::read_to_string;
use std::path::{Path, PathBuf};

struct Source {
    /// The top module that it belongs to.
    layer: String,
    path: PathBuf,
    /// Without comments and unit tests.
    code: String,
}

fn source_dir(package: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(package).join("src")
}

fn sources(package: &str) -> Vec<Source> {
    let mut found = Vec::new();
    for entry in source_dir(package).read_dir().unwrap() {
        let top = entry.unwrap().path();
        let layer = top.file_stem().unwrap().to_string_lossy().into_owned();
        let mut paths = vec![top];
        while let Some(path) = paths.pop() {
            if let Ok(entries) = path.read_dir() {
                paths.extend(entries.map(|entry| entry.unwrap().path()));
                continue;
            }
            let text = read_to_string(&path).unwrap();
            let lines = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
            let code: Vec<_> = lines.filter(|line| !line.trim_start().starts_with("//")).collect();
            found.push(Source { layer: layer.clone(), path, code: code.join("\n") });
        }
    }
    found
}

fn first_word(text: &str) -> &str {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
}

/// An item outside any block: its attributes, its first line, and the lines inside it.
struct Item<'a> {
    attributes: Vec<&'a str>,
    head: &'a str,
    body: Vec<&'a str>,
}

impl Source {
    fn items(&self) -> Vec<Item<'_>> {
        let (mut items, mut attributes) = (Vec::<Item<'_>>::new(), Vec::new());
        for line in self.code.lines().filter(|line| !line.is_empty()) {
            match items.last_mut() {
                _ if line.starts_with('#') => attributes.push(line),
                Some(item) if !line.starts_with(char::is_alphabetic) => item.body.push(line),
                _ => items.push(Item {
                    attributes: std::mem::take(&mut attributes),
                    head: line,
                    body: Vec::new(),
                }),
            }
        }
        items
    }
}

impl<'a> Item<'a> {
    fn defined_type(&self) -> Option<&'a str> {
        let mut words = self
            .head
            .split(' ')
            .skip_while(|word| !matches!(*word, "struct" | "enum" | "fn" | "impl"));
        matches!(words.next()?, "struct" | "enum").then(|| first_word(words.next().unwrap()))
    }

    /// The type that this gives methods of its own.
    fn implemented_type(&self) -> Option<&'a str> {
        let rest = self.head.strip_prefix("impl").filter(|rest| !rest.contains(" for "))?;
        Some(first_word(if rest.starts_with('<') {
            rest.split_once("> ")?.1
        } else {
            rest.trim_start()
        }))
    }

    fn methods(&self) -> usize {
        let is_method = |line: &&&str| {
            line.strip_prefix("    ").is_some_and(|it| {
                it.starts_with("fn ") || it.starts_with("pub") && it.contains(" fn ")
            })
        };
        self.body.iter().filter(is_method).count()
    }
}

#[test]
fn each_module_uses_only_those_listed_after_it() {
    for (package, root) in [("vafs", "lib"), ("tools", "main")] {
        let text = read_to_string(source_dir(package).join(root).with_extension("rs")).unwrap();
        let list = text.split_once("in this list:").unwrap().1.split_once("\n\n").unwrap().0;
        let layers: Vec<_> = list.split('`').skip(1).step_by(2).collect();
        assert_eq!(layers.len(), text.lines().filter(|line| line.starts_with("mod ")).count());
        for Source { layer, path, code } in sources(package).iter().filter(|it| it.layer != root) {
            let index = layers.iter().position(|it| it == layer).unwrap();
            for rest in code.split("crate::").skip(1) {
                let group = rest.strip_prefix('{').map(|it| it.split_once('}').unwrap().0);
                for used in
                    group.unwrap_or(first_word(rest)).split(',').map(|it| first_word(it.trim()))
                {
                    assert!(layers[index..].contains(&used), "{path:?} uses `crate::{used}`");
                }
            }
        }
    }
}

/// One that the simulation does not see would stop it, or make a seed unrepeatable.
#[test]
fn threads_and_the_clock_come_only_from_the_crate_that_simulates_them() {
    for Source { path, code, .. } in sources("vafs") {
        for name in
            ["std::thread", "time::Instant", "Duration, Instant", "mpsc", "parking_lot::Condvar"]
        {
            assert!(!code.contains(name), "{path:?} uses `{name}`");
        }
    }
}

/// A type that is defined in a file at the top has that file for its folder.
#[test]
fn a_type_has_methods_only_in_its_own_folder() {
    let sources = sources("vafs");
    let mut homes = BTreeMap::<&str, Vec<&Path>>::new();
    for source in &sources {
        let folder = source.path.parent().filter(|it| *it != source_dir("vafs"));
        for name in source.items().iter().filter_map(Item::defined_type) {
            homes.entry(name).or_default().push(folder.unwrap_or(&source.path));
        }
    }
    assert_eq!(homes["Committer"], [source_dir("vafs").join("commit")]);
    for source in &sources {
        for name in source.items().iter().filter_map(Item::implemented_type) {
            // A type that is not found was made by a macro, in the same file.
            let is_at_home = homes.get(name).map_or_else(
                || source.code.contains(&format!("struct {name}:")),
                |homes| homes.iter().any(|home| source.path.starts_with(home)),
            );
            assert!(is_at_home, "{:?} has methods of `{name}`", source.path);
        }
    }
}

#[test]
fn the_types_that_every_layer_uses_have_under_forty_methods() {
    let sources = sources("vafs");
    for name in ["Array", "Members", "Objects", "Committer", "FreeSpace"] {
        let items = sources.iter().flat_map(Source::items);
        let count: usize =
            items.filter(|it| it.implemented_type() == Some(name)).map(|it| it.methods()).sum();
        assert!((1..40).contains(&count), "`{name}` has {count} methods");
    }
}

/// Plain values, such as a record, may have public fields, and show that they are values by deriving `Clone`. The
/// compiler keeps other layers out of the fields of all other types.
#[test]
fn a_type_that_holds_state_has_no_field_that_another_layer_can_reach() {
    let mut exposed = Vec::new();
    for source in sources("vafs").iter().filter(|it| it.layer != "format") {
        for item in source.items() {
            let is_value =
                item.attributes.iter().any(|it| it.starts_with("#[derive") && it.contains("Clone"));
            let is_public = |line: &str| line.starts_with("pub ") || line.starts_with("pub(crate)");
            let has_public_field = item.body.iter().any(|line| is_public(line.trim_start()))
                || item.head.contains("(pub ");
            if is_public(item.head) && has_public_field && !is_value {
                exposed.extend(
                    item.defined_type().map(|name| format!("{name} in {}", source.path.display())),
                );
            }
        }
    }
    assert!(exposed.is_empty(), "{exposed:#?}");
}
