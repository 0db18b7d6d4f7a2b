//! The words of `mount -o`. Of two that contradict each other, the later wins.

use clap::ValueEnum;
use rustix::mount::MountFlags;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
#[value(rename_all = "snake_case")]
pub enum MountFlag {
    AllowOther,
    AllowRoot,
    Ro,
    Rw,
    Suid,
    Nosuid,
    Dev,
    Nodev,
    Exec,
    Noexec,
    Symfollow,
    Nosymfollow,
    Sync,
    Async,
    Dirsync,
    Noblkdev,
    Writeback,
    #[value(aliases = IDLE_WORDS)]
    Defaults,
}

/// Words that change nothing here: they ask for what always holds, tune the access times that reading never updates,
/// or speak to `mount` and systemd.
#[rustfmt::skip]
const IDLE_WORDS: [&str; 28] = [
    "default_permissions", "acl", "user_xattr", "nomand", "iversion", "noiversion", "silent", "loud",
    "atime", "noatime", "diratime", "nodiratime", "relatime", "norelatime", "strictatime", "nostrictatime",
    "lazytime", "nolazytime",
    "auto", "noauto", "nofail", "_netdev", "user", "nouser", "users", "nousers", "owner", "group",
];

/// What a list of words comes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Options {
    pub flags: MountFlags,
    /// `allow_other` or `allow_root`.
    admits: Option<MountFlag>,
    pub may_use_block_device: bool,
    pub has_writeback: bool,
}

impl Options {
    pub fn new(words: &[MountFlag]) -> Self {
        use MountFlag::*;

        let mut options = Self {
            flags: MountFlags::NOSUID | MountFlags::NODEV,
            admits: None,
            may_use_block_device: true,
            has_writeback: false,
        };
        for &word in words {
            match word {
                AllowOther | AllowRoot => options.admits = Some(word),
                Ro | Rw => options.flags.set(MountFlags::RDONLY, word == Ro),
                Nosuid | Suid => options.flags.set(MountFlags::NOSUID, word == Nosuid),
                Nodev | Dev => options.flags.set(MountFlags::NODEV, word == Nodev),
                Noexec | Exec => options.flags.set(MountFlags::NOEXEC, word == Noexec),
                Nosymfollow | Symfollow => options.flags.set(MountFlags::NOSYMFOLLOW, word == Nosymfollow),
                Sync | Async => options.flags.set(MountFlags::SYNCHRONOUS, word == Sync),
                Dirsync => options.flags.insert(MountFlags::DIRSYNC),
                Noblkdev => options.may_use_block_device = false,
                Writeback => options.has_writeback = true,
                Defaults => {}
            }
        }
        options
    }

    pub fn is_read_only(&self) -> bool {
        self.flags.contains(MountFlags::RDONLY)
    }

    /// Whether the kernel is to let in anyone but the user who mounts.
    pub(super) fn admits_others(&self) -> bool {
        self.admits.is_some()
    }

    pub(super) fn admits_only_root(&self) -> bool {
        self.admits == Some(MountFlag::AllowRoot)
    }
}

#[cfg(test)]
mod tests {
    use super::MountFlag::*;
    use super::*;

    #[test]
    fn the_later_of_two_opposites_wins() {
        let options = Options::new(&[Ro, Suid, AllowRoot, Rw, Nodev, Dev, Nosuid, AllowOther]);
        assert_eq!(options.flags, MountFlags::NOSUID);
        assert!(options.admits_others() && !options.admits_only_root());
    }
}
