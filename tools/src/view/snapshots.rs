//! Snapshots and their differences, for people.

use super::status::date;
use super::{table, text};
use crate::control::protocol::Listed;
use vafs::{Difference, PathVersion, Size};

pub fn snapshots(list: &[Listed], shows_volume: bool) -> String {
    let row = |Listed { snapshot, unique_bytes }: &Listed| {
        let notes = [
            (snapshot.automatic, "automatic"),
            (snapshot.by_owner, "by its owner"),
            (snapshot.held, "held"),
        ];
        let notes: Vec<_> = notes.into_iter().filter(|it| it.0).map(|it| it.1).collect();
        vec![
            text(&snapshot.volume),
            text(&snapshot.name),
            date(snapshot.time),
            Size(*unique_bytes).to_string(),
            notes.join(", "),
        ]
    };
    let titles = ["volume", "name", "taken", "only here"].map(String::from).into();
    let rows = [titles].into_iter().chain(list.iter().map(row));
    table(
        &rows
            .map(|mut row: Vec<String>| row.split_off(usize::from(!shows_volume)))
            .collect::<Vec<_>>(),
    )
}

pub fn difference(Difference { change, path, old_path, .. }: &Difference) -> String {
    let old = old_path.as_ref().map(|old| format!("{} -> ", text(old))).unwrap_or_default();
    format!("{change:7}  {old}{}", text(path))
}

pub fn versions(list: &[PathVersion]) -> String {
    let row = |it: &PathVersion| {
        let snapshots = match &it.snapshots[..] {
            [] => None,
            [only] => Some(text(only)),
            [first, last] => Some(format!("{}, {}", text(first), text(last))),
            [first, .., last] => Some(format!(
                "{} to {} ({} snapshots)",
                text(first),
                text(last),
                it.snapshots.len()
            )),
        };
        let places: Vec<_> =
            snapshots.into_iter().chain(it.present.then(|| "the present".into())).collect();
        vec![date(it.mtime), Size(it.size_bytes).to_string(), places.join(", ")]
    };
    let titles = ["modified", "size", "in"].map(String::from).into();
    table(&[titles].into_iter().chain(list.iter().map(row)).collect::<Vec<_>>())
}
