//! `vafs status --watch`: the status once a second, until it is interrupted or nobody reads it.

use crate::control::protocol::Overview;
use crate::outcome::{Exit, Result};
use std::io::{IsTerminal, Write, stdout};
use std::time::{Duration, Instant};

const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

pub fn watch(overview: impl Fn() -> Result<Overview>) -> Result<Exit> {
    let (mut earlier, mut then) = (overview()?.status, Instant::now());
    let (before, after) = if stdout().is_terminal() { (CLEAR_SCREEN, "") } else { ("", "\n") };
    loop {
        let (now, seconds) =
            (overview()?, std::mem::replace(&mut then, Instant::now()).elapsed().as_secs_f64());
        if writeln!(stdout(), "{before}{}{after}", super::status(&now, Some((&earlier, seconds))))
            .is_err()
        {
            return Ok(Exit::Done);
        }
        earlier = now.status;
        std::thread::sleep(Duration::from_secs(1));
    }
}
