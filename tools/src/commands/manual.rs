//! Man pages and shell completions, made from the definition of the command line.

use super::helper::MountHelper;
use crate::args::Cli;
use crate::outcome::{Failure, Result, say};
use clap::CommandFactory;
use clap_mangen::Man;
use std::path::Path;

pub fn completions(shell: clap_complete::Shell) {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "vafs", &mut script);
    say(String::from_utf8_lossy(&script));
}

pub fn man_pages(dir: &Path) -> Result<()> {
    let mut vafs = Cli::command().disable_help_subcommand(true);
    vafs.build();
    let pages = vafs.get_subcommands().filter(|command| !command.is_hide_set()).cloned();
    for command in pages.chain([vafs.clone(), MountHelper::command()]) {
        let source = concat!("vafs ", env!("CARGO_PKG_VERSION"));
        Man::new(command).section("8").source(source).generate_to(dir).map_err(Failure::at(dir))?;
    }
    Ok(())
}
