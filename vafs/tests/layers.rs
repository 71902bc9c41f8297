//! Dependencies between the crate's modules point one way, in the order that `lib.rs` gives.

use std::fs::read_to_string;
use std::path::Path;

#[test]
fn each_module_uses_only_those_listed_after_it() {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let lib = read_to_string(src.join("lib.rs")).unwrap();
    let list = lib.split_once("in this list:").unwrap().1.split_once("\n\n").unwrap().0;
    let layers: Vec<_> = list.split('`').skip(1).step_by(2).collect();
    assert_eq!(layers.len(), lib.lines().filter(|line| line.starts_with("mod ")).count());
    for (index, layer) in layers.iter().enumerate() {
        let files = match src.join(layer).read_dir() {
            Ok(entries) => entries.map(|entry| entry.unwrap().path()).collect(),
            Err(_) => vec![src.join(layer).with_extension("rs")],
        };
        for file in files {
            let text = read_to_string(&file).unwrap();
            let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
            for path in code.flat_map(|line| line.split("crate::").skip(1)) {
                let used = path.split(|c: char| !c.is_alphabetic()).next().unwrap();
                assert!(layers[index..].contains(&used), "{file:?} uses `crate::{used}`");
            }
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
