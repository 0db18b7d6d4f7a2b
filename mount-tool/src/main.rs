//! The `mendfs` command: mounts a pool, and looks after it whether or not it is mounted.

mod cli;
mod cluster;
mod commands;
mod control;
mod copy;
mod daemon;
mod keys;
mod logging;
mod monitor;
mod output;
mod report;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    if let Some(code) =
        commands::run_as_mount_helper().or_else(mendfs_fuse::run_as_daemon_helper).or_else(copy::run_as_file_server)
    {
        return code;
    }
    let arguments = cli::Arguments::parse();
    logging::start();
    commands::run(arguments.command).unwrap_or_else(|error| {
        output::complain("error", &output::one_line(&error));
        ExitCode::FAILURE
    })
}
