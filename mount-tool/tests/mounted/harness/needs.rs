//! What a test may need from the machine. Each function skips the test that calls it if that is missing.
//!
//! None of them asks mendfs, whose own faults must fail a test and never skip it.

use std::env;
use std::fs::File;
use std::sync::LazyLock;

use rustix::fs::XattrFlags;
use rustix::io::Errno;
use rustix::thread::CapabilitySet;

use super::runner::skip;

struct Empty;

impl fuser::Filesystem for Empty {}

static FUSE: LazyLock<Result<(), String>> = LazyLock::new(|| {
    let device = File::options().read(true).write(true).open("/dev/fuse");
    device.map_err(|error| format!("cannot open /dev/fuse: {error}"))?;
    let point = tempfile::tempdir().unwrap();
    let mounted = fuser::Session::new(Empty, &point, &fuser::Config::default());
    mounted.map(drop).map_err(|error| format!("cannot mount: {}", error.to_string().trim()))
});

pub fn has_fuse() -> bool {
    FUSE.is_ok()
}

/// Mounting through [`super::Pool`] calls this by itself.
pub fn needs_fuse() {
    if let Err(why) = &*FUSE {
        skip(format!("needs FUSE; {why}"));
    }
}

/// To act as other users, and to mount disks.
pub fn needs_root() {
    if !rustix::process::geteuid().is_root() {
        skip("needs root".into());
    } else if !rustix::thread::capabilities(None).unwrap().effective.contains(CapabilitySet::SYS_ADMIN) {
        skip("needs root with CAP_SYS_ADMIN".into());
    }
}

pub fn needs_program(name: &str) {
    if !env::split_paths(&env::var_os("PATH").unwrap_or_default()).any(|folder| folder.join(name).is_file()) {
        skip(format!("needs the program {name}"));
    }
}

pub fn needs_xattrs() {
    let file = tempfile::tempfile().unwrap();
    if rustix::fs::fsetxattr(file, "user.test", b"", XattrFlags::empty()) == Err(Errno::NOTSUP) {
        skip(format!("needs extended attributes in {}", env::temp_dir().display()));
    }
}
