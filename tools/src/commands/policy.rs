//! `vafs policy`: shows or sets the redundancy of a directory's files.

use super::jobs::{self, Job};
use super::target::within;
use crate::args::PolicyArgs;
use crate::client::unexpected;
use crate::control::protocol::{PolicyChoice, Reply, Request};
use crate::outcome::{Exit, Result, say};
use crate::view;
use serde::Serialize;
use vafs::Redundancy;

/// These are the keys of `policy --json`.
#[derive(Serialize)]
struct Shown {
    /// The path from the array's root.
    path: String,
    #[serde(flatten)]
    redundancy: Redundancy,
}

pub fn run(args: &PolicyArgs) -> Result<Exit> {
    let (client, mut inside) = within(&args.at, std::slice::from_ref(&args.path))?;
    let path = inside.remove(0);
    let choices = [
        args.parity.map(PolicyChoice::Parity),
        args.mirror.then_some(PolicyChoice::Mirror),
        args.inherit.then_some(PolicyChoice::Inherit),
    ];
    let mut exit = Exit::Done;
    if let set @ Some(_) = choices.into_iter().flatten().next() {
        let request = Request::Policy { path: path.clone(), set };
        exit = jobs::run_quietly(&client, Job::Restripe, request, &args.job, args.json)?;
    }
    match client.call(Request::Policy { path: path.clone(), set: None })? {
        Reply::Policy(redundancy) if args.json => {
            let path = format!("/{}", path.to_string_lossy());
            say(serde_json::to_string_pretty(&Shown { path, redundancy })?)
        }
        Reply::Policy(it) => {
            say(format_args!("{}: {}.", view::path(&args.path), view::redundancy(&it)))
        }
        reply => return unexpected(reply),
    }
    Ok(exit)
}
