//! What the running kernel does that it does not say when a mount begins. Only its version tells.

use std::sync::LazyLock;

static VERSION: LazyLock<Vec<u32>> = LazyLock::new(|| {
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    release.split(|letter: char| !letter.is_ascii_digit()).map_while(|number| number.parse().ok()).collect()
});

fn is_at_least(version: [u32; 2]) -> bool {
    VERSION[..] >= version[..]
}

/// Whether it passes `sync` and `syncfs` on to a mount of the type `fuseblk`.
pub fn passes_syncfs_on() -> bool {
    is_at_least([6, 18])
}

/// Whether a direct write under `FUSE_ASYNC_DIO` ends by dropping the pages that were read during it. Without that
/// flag the kernel makes one direct request at a time, and always does.
pub fn allows_asynchronous_writes() -> bool {
    is_at_least([7, 3])
}
