//! Tests of the `mendfs` binary as a user drives it, most of them through real mounts.
//!
//! A test that needs FUSE, root or a program that is missing is reported as ignored, with the reason. If
//! `MENDFS_NO_SKIPS` is set, it fails instead.

#![allow(unexpected_cfgs, reason = "the macros of `inventory` name systems that this compiler may not know")]

#[macro_use]
extern crate mendfs_test_macros;

mod access;
mod access_lists;
mod buckets;
mod changing;
mod clients;
mod commands;
mod copying;
mod crashes;
mod damage;
mod disks;
mod durability;
mod families;
mod flags;
mod hanging;
mod harness;
mod healing;
mod history;
mod hot_files;
mod importing;
mod kills;
mod late_disks;
mod lifecycle;
mod machines;
mod model;
mod monitoring;
mod open_files;
mod options;
mod owners;
mod packing;
mod placement;
mod posix;
mod preallocation;
mod quotas;
mod refusals;
mod replication;
#[path = "../../../tests/s3/server.rs"]
mod s3_server;
mod salvaging;
mod served;
mod snapshots;
mod space;
mod starting;
mod telling;
mod terminal;
mod tiers;
mod traffic;
mod troubleshooting;
mod unnamed;
mod what_if;

fn main() -> std::process::ExitCode {
    harness::run_tests()
}
