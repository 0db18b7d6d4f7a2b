//! Tests of the `mendfs` binary through real mounts. They need `/dev/fuse`, and root or `fusermount3`.

mod access;
mod access_lists;
mod buckets;
mod changing;
mod commands;
mod crashes;
mod damage;
mod durability;
mod families;
mod flags;
mod hanging;
mod harness;
mod healing;
mod history;
mod hot_files;
mod kept_room;
mod late_disks;
mod lifecycle;
mod monitoring;
mod open_files;
mod options;
mod owners;
mod packing;
mod posix;
mod quotas;
#[path = "../../../tests/s3/server.rs"]
mod s3_server;
mod salvaging;
mod served;
mod snapshots;
mod space;
mod starting;
mod terminal;
mod tiers;
mod traffic;
mod unnamed;
