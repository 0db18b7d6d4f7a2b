//! `status --watch`: shows the status again whenever it changes, until it is interrupted.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use mendfs_core::config::PoolFile;

use crate::control::{PoolStatus, ask_status};
use crate::output::{self, Format};

const PAUSE: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

pub fn watch(pool: &PoolFile, format: Format) -> Result<()> {
    let look = || ask_status(pool);
    // Only the first failure ends the command. Later ones pass, as when the daemon restarts.
    let mut latest = Ok(look()?);
    let mut shown = String::new();
    loop {
        let view = latest.as_ref().map_or_else(output::one_line, |seen| seen.view(pool));
        if view != shown {
            match latest.map(|status| print(&status, &view, format)) {
                Ok(Err(error)) if error.kind() == io::ErrorKind::BrokenPipe => return Ok(()),
                Ok(printed) => printed.context("cannot write the output")?,
                Err(_) => output::complain("warning", &view),
            }
            shown = view;
        }
        std::thread::sleep(PAUSE);
        latest = look();
    }
}

fn print(status: &PoolStatus, view: &str, format: Format) -> io::Result<()> {
    let mut out = io::stdout().lock();
    if format.json {
        return writeln!(out, "{}", serde_json::to_string(status)?);
    }
    let can_redraw = out.is_terminal() && std::env::var_os("TERM").is_some_and(|terminal| terminal != "dumb");
    let clear = if can_redraw { CLEAR_SCREEN } else { "" };
    writeln!(out, "{clear}Since {}\n{view}\n", humantime::format_rfc3339_seconds(SystemTime::now()))
}
