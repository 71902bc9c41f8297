//! `vafs inspect` for people: subfiles, layouts, and a picture of data and parity.

use super::{table, text};
use std::path::Path;
use vafs::{DeviceMap, Inspection, LayoutRange, Size};

const MAX_RANGES: usize = 8;
const MAX_TURNS: u64 = 8;
const CELLS_A_ROW: usize = 64;

pub fn inspection(path: &Path, it: &Inspection) -> String {
    let mut rows = vec![["member", "inode", "holds", "subfile"].map(String::from).to_vec()];
    for subfile in &it.subfiles {
        let has_stripes = it.ranges.iter().any(|range| range.members.contains(&subfile.member));
        let holds = match (subfile.has_header, has_stripes, it.stuffed) {
            (true, _, true) => "header, contents",
            (true, true, _) => "header, stripes",
            (true, false, _) => "header",
            (false, true, _) => "stripes",
            (false, false, _) => "record only",
        };
        let inode = subfile.inode.map_or("-".into(), |inode| inode.to_string());
        rows.push(vec![subfile.member.to_string(), inode, holds.into(), text(&subfile.path)]);
    }
    let title = format!(
        "{}: inode {}, {}, last changed by commit {}",
        super::path(path),
        it.id,
        Size(it.size_bytes),
        it.commit
    );
    let terms = format!("Volume {}; {}.", text(&it.volume), super::redundancy(&it.policy));
    let mut parts = vec![format!("{title}\n{terms}"), table(&rows)];
    parts.extend(it.stuffed.then(|| "Stuffed: the contents lie in the header, and each member with a header has all of them.".into()));
    parts.extend(it.ranges.iter().take(MAX_RANGES).map(|range| picture(range, it)));
    parts.extend(
        (it.ranges.len() > MAX_RANGES).then(|| {
            format!("and {} more ranges, which --json lists", it.ranges.len() - MAX_RANGES)
        }),
    );
    parts.join("\n\n")
}

/// Draws which members hold data and parity in a range of a file. Each column is a member, and a new row begins
/// whenever parity moves to the next member.
fn picture(range: &LayoutRange, it: &Inspection) -> String {
    let (width, data) = (range.members.len(), usize::from(range.data));
    let turn_bytes = (range.turn_bytes * data as u64).max(1);
    let mut rows = vec![
        ["from".to_owned()]
            .into_iter()
            .chain(it.subfiles.iter().map(|subfile| format!("#{}", subfile.member)))
            .collect(),
    ];
    let turns = range.len_bytes.div_ceil(turn_bytes).max(1);
    for turn in 0..turns.min(MAX_TURNS).min(width as u64) {
        let cell = |member: u8| match range
            .members
            .iter()
            .position(|&it| it == member)
            .map(|at| (at + width - turn as usize) % width)
        {
            Some(column) if column >= data => format!("P{}", column - data + 1),
            Some(column)
                if (turn * turn_bytes + column as u64 * range.chunk_bytes)
                    < range.len_bytes.max(1) =>
            {
                format!("D{}", column + 1)
            }
            _ => ".".into(),
        };
        let from = Size(range.offset_bytes + turn * turn_bytes).to_string();
        rows.push(
            [from]
                .into_iter()
                .chain(it.subfiles.iter().map(|subfile| cell(subfile.member)))
                .collect(),
        );
    }
    if turns >= rows.len() as u64 {
        rows.push(vec!["...".into()]);
    }
    let (start, end, chunk) = (
        Size(range.offset_bytes),
        Size(range.offset_bytes + range.len_bytes),
        Size(range.chunk_bytes),
    );
    format!(
        "{start} to {end}: {data}+{} in chunks of {chunk}, generation {} (D data, P parity)\n{}",
        width - data,
        range.generation,
        table(&rows)
    )
}

pub fn device_map(path: &Path, it: &DeviceMap) -> String {
    let (count, total) = (it.used_percent.len().max(1) as u64, Size(it.total_bytes));
    let cell = |&percent: &u8| match percent {
        0 => '.',
        1..50 => '-',
        50..95 => '+',
        _ => '#',
    };
    let row = |(cells, first): (&[u8], u64)| {
        vec![Size(it.total_bytes / count * first).to_string(), cells.iter().map(cell).collect()]
    };
    let rows: Vec<_> =
        it.used_percent.chunks(CELLS_A_ROW).zip((0..).step_by(CELLS_A_ROW)).map(row).collect();
    format!(
        "{}: member {} of the array {}, {} free of {total}\n\n{}\n\n\
         Each mark is {}: . is empty, - under half full, + over half, # full.\n\
         Files fill it from the front, and what is kept for snapshots from the back.",
        super::path(path),
        it.member,
        text(&it.array),
        Size(it.free_bytes),
        table(&rows),
        Size(it.total_bytes / count)
    )
}
