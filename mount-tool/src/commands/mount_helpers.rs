//! What the program does when `mount` or `umount` starts it through a link named after the filesystem's type.
//!
//! The arguments and exit codes are those that mount(8) and umount(8) lay down for their helpers.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

use anyhow::{Context, Result, anyhow};
use clap::{Parser, ValueEnum};
use mendfs_fuse::mounts::{self, WhenBusy};
use mendfs_fuse::{MountFlag, Options};

use super::mount;
use crate::cli::{Mount, Pool};
use crate::output;

const MOUNT_FAILURE: u8 = 32;
const REMOUNT: &str = "remount";
const LISTEN: &str = "listen";
const JOIN: &str = "join";

/// Mounts a pool for `mount -t mendfs`
#[derive(Parser)]
#[command(name = "mount.mendfs")]
struct MountHelper {
    /// The pool file
    pool: PathBuf,
    /// The mount point
    dir: PathBuf,
    /// Mount options, separated by commas
    #[arg(short, value_name = "OPTS", value_delimiter = ',')]
    options: Vec<String>,
    /// Ignore unknown options
    #[arg(short)]
    sloppy: bool,
    /// Check the arguments and the pool file, and mount nothing
    #[arg(short)]
    fake: bool,
    #[command(flatten)]
    _ignored: Ignored,
}

/// Unmounts a pool for `umount`, and returns once everything is durable
#[derive(Parser)]
#[command(name = "umount.fuse.mendfs")]
struct UnmountHelper {
    /// The mount point
    dir: PathBuf,
    /// Detach the mount now, even if it is busy, and do not wait for the daemon
    #[arg(short)]
    lazy: bool,
    #[arg(short, hide = true)]
    force: bool,
    #[arg(short, hide = true)]
    read_only: bool,
    #[command(flatten)]
    _ignored: Ignored,
}

#[derive(clap::Args)]
struct Ignored {
    #[arg(short, hide = true)]
    no_mtab: bool,
    #[arg(short, hide = true)]
    verbose: bool,
    #[arg(short = 't', hide = true)]
    kind: Option<String>,
}

/// `None` when the program was started under any other name.
pub fn run_as_mount_helper() -> Option<ExitCode> {
    let outcome = match Path::new(&std::env::args_os().next()?).file_name()?.to_str()? {
        "mount.mendfs" | "mount.fuse.mendfs" | "mount.fuseblk.mendfs" => MountHelper::parse().run(),
        "umount.fuse.mendfs" | "umount.fuseblk.mendfs" => UnmountHelper::parse().run().map(|()| true),
        _ => return None,
    };
    let succeeded = outcome.inspect_err(|error| output::complain("error", &output::one_line(error))).unwrap_or(false);
    Some(if succeeded { ExitCode::SUCCESS } else { ExitCode::from(MOUNT_FAILURE) })
}

impl MountHelper {
    fn run(self) -> Result<bool> {
        let mut options = self.flags()?;
        if self.fake {
            return super::load(&self.pool).map(|_| true);
        } else if self.is_remount() {
            // `mount` passes on the mount's present options, so what it does not forbid is allowed.
            let options = Options::new(&[&[MountFlag::Suid, MountFlag::Dev], &options[..]].concat());
            return mount::remount(&self.dir, &options).map(|()| true);
        }
        options.splice(..0, withheld_flags(&self.dir));
        let (listen, join) = (self.value_of(LISTEN), self.value_of(JOIN));
        let listen =
            listen.map(|address| address.context("the mount option `listen` needs `=HOST:PORT`")).transpose()?;
        let (pool, dir) = (Pool { file: self.pool }, self.dir);
        mount::mount(&Mount {
            listen,
            join,
            pool,
            dir,
            options,
            foreground: false,
            accept_loss: false,
            standby: false,
            detach: false,
        })
    }

    /// If the option is given, what follows its `=`.
    fn value_of(&self, key: &str) -> Option<Option<String>> {
        self.options.iter().rev().find_map(|word| match word.split_once('=') {
            Some((own, value)) => (own == key).then(|| Some(value.to_owned())),
            None => (word == key).then_some(None),
        })
    }

    fn is_remount(&self) -> bool {
        self.options.iter().any(|word| word == REMOUNT)
    }

    fn flags(&self) -> Result<Vec<MountFlag>> {
        let is_for_others = |word: &str| match word.split_once('=').map_or(word, |(key, _)| key) {
            REMOUNT | LISTEN | JOIN | "comment" | "user" => true,
            // What the kernel shows of a mount comes back with a remount.
            "user_id" | "group_id" | "blksize" => self.is_remount(),
            key => key.starts_with("x-") || key.starts_with("X-"),
        };
        let words = self.options.iter().filter(|word| !is_for_others(word));
        let flags = words.map(|word| {
            MountFlag::from_str(word, false).map_err(|_| anyhow!("the mount option {word:?} is not supported"))
        });
        flags.filter(|flag| flag.is_ok() || !self.sloppy).collect()
    }
}

/// `mount` leaves `suid` and `dev` out, since other filesystems have them unasked. A pool has them only if its line in
/// fstab, or the command that started this helper, names them. A `nosuid` or `nodev` that is passed on still wins.
fn withheld_flags(dir: &Path) -> Vec<MountFlag> {
    let command = fs::read(format!("/proc/{}/cmdline", std::os::unix::process::parent_id())).unwrap_or_default();
    let mut findmnt = Command::new("findmnt");
    findmnt.args(["--fstab", "--first-only", "--noheadings", "--output=OPTIONS", "--types=mendfs,fuse.mendfs"]);
    let line = findmnt.arg("--mountpoint").arg(dir).output().map(|output| output.stdout).unwrap_or_default();
    let command = String::from_utf8_lossy(&command);
    let arguments: Vec<&str> = command.split('\0').collect();
    let lists = arguments.windows(2).filter_map(|pair| match pair[0] {
        "-o" | "--options" => Some(pair[1]),
        joined => joined.strip_prefix("--options=").or(joined.strip_prefix("-o")),
    });
    let line = String::from_utf8_lossy(&line);
    let words = lists.chain([line.trim()]).flat_map(|list| list.split(','));
    let flags = words.filter_map(|word| MountFlag::from_str(word, false).ok());
    flags.filter(|flag| matches!(flag, MountFlag::Suid | MountFlag::Dev)).collect()
}

impl UnmountHelper {
    fn run(self) -> Result<()> {
        let point = mounts::resolve(&self.dir)?;
        let mounted = mounts::at(&point)?.with_context(|| format!("nothing is mounted on {}", point.display()))?;
        // With a bind mount, the pool stays mounted at its other mount points, which `mendfs unmount` would take down
        // too.
        let places = mounts::table()?.iter().filter(|other| other.device == mounted.device).count();
        match (self.lazy, places) {
            (true, _) => mounted.unmount(WhenBusy::Detach),
            (false, 1) => mount::unmount(&point),
            (false, _) => mounted.unmount(WhenBusy::Refuse),
        }
    }
}
