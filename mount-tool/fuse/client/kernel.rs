//! What the kernel has cached of each file, and making it drop that.
//!
//! A recall only expires the file's attributes, by a notice that never waits. The kernel asks for those before it reads
//! from its pages, and pages of an earlier version are dropped then, or at the next `open`. Attributes never outlast the
//! lease, so a daemon that is paused or cut off cannot have old pages read.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use fuser::{INodeNo, Notifier};
use mendfs_core::clients::{CacheWatcher, Client, Known};
use mendfs_core::fs::{FileKind, Inode};
use parking_lot::Mutex;

use crate::attributes::generation;
use crate::caller::has_set_id;
use crate::convert::{self, Shown};

/// Far less than what is left of a lease when it is renewed.
const ATTRIBUTE_TIME: Duration = Duration::from_secs(2);
/// What a reply may take to reach the kernel. It is less than the owner waits beyond a lease.
const REPLY_TIME: Duration = Duration::from_millis(100);
/// After a pause, the requests that have waited in the kernel are taken within this time.
const CATCH_UP_TIME: Duration = Duration::from_secs(2);

#[derive(Default)]
struct File {
    lookups: u64,
    handles: usize,
    mappable_handles: usize,
    has_pages: bool,
    /// No cached page is older than this version.
    pages_version: u64,
    /// The version that a reader was last shown.
    read_version: u64,
    /// Until when the kernel may go by attributes that it has cached.
    trusted_until: Option<Instant>,
    /// When it was last given such attributes.
    shown: Option<Instant>,
    /// When a notice was sent although they may have run out, so that a reader may already have asked for new ones.
    expired_late: Option<Instant>,
}

impl File {
    /// Whether a reply that was `made` then, and may only now have arrived, calls for a notice.
    fn distrust(&mut self, made: Instant, now: Instant) -> bool {
        let Some(until) = self.trusted_until.take_if(|_| self.shown >= Some(made)) else { return false };
        if until <= now {
            self.expired_late = Some(now);
        }
        true
    }

    /// Whether the kernel may ignore the reply to a reader's question that was taken at `began`.
    fn may_ignore_reply(&self, version: u64, began: Instant) -> bool {
        self.read_version == version || self.expired_late.is_some_and(|late| began < late + CATCH_UP_TIME)
    }
}

/// What a file's attributes are shown for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// The kernel counts a reference.
    Entry,
    Stat,
    /// It is about to read.
    Read,
}

#[derive(Default)]
pub(super) struct Kernel {
    notifier: OnceLock<Notifier>,
    files: Mutex<HashMap<Inode, File>>,
}

impl CacheWatcher for Kernel {
    /// A needless notice does harm: after a lost lease it would overtake the reply that a waiting reader needs.
    fn outdated(&self, inode: Inode) {
        if self.with(inode, |file| file.trusted_until.take_if(|until| Instant::now() < *until).is_some()) {
            self.expire_attributes(inode);
        }
    }
}

impl Kernel {
    /// To be called before the first request is served.
    pub fn connect(&self, notifier: Notifier) {
        self.notifier.get_or_init(|| notifier);
        self.files.lock().entry(Inode::ROOT).or_default().lookups = 1;
    }

    fn notifier(&self) -> &Notifier {
        self.notifier.get().expect("requests are served only once connected")
    }

    fn expire_attributes(&self, inode: Inode) {
        // It fails only once the connection is gone.
        self.notifier().inval_inode(INodeNo(inode.0), -1, 0).ok();
    }

    /// The kernel counts from when a reply arrives, and this process may have been paused since it was `made`.
    pub fn note_replied(&self, made: Instant) {
        if made.elapsed() > REPLY_TIME {
            let is_late = |file: &mut File| file.distrust(made, Instant::now());
            let late: Vec<_> =
                self.files.lock().iter_mut().filter_map(|(&it, file)| is_late(file).then_some(it)).collect();
            late.into_iter().for_each(|inode| self.expire_attributes(inode));
        }
    }

    fn with<T: Default>(&self, inode: Inode, look: impl FnOnce(&mut File) -> T) -> T {
        self.files.lock().get_mut(&inode).map(look).unwrap_or_default()
    }

    /// A reply that the kernel caches nothing of, and that counts no reference.
    pub fn show_once(known: &Known) -> Shown {
        let file = &known.attributes;
        Shown {
            attr: convert::file_attr(file),
            valid_for: Duration::ZERO,
            name_valid_for: Duration::ZERO,
            generation: generation(file),
            is_birth_known: file.born.is_some(),
            flags: file.flags,
        }
    }

    pub fn show(&self, client: &Client, known: &Known, purpose: Purpose) -> Shown {
        let (attributes, mut shown) = (&known.attributes, Self::show_once(known));
        let mut files = self.files.lock();
        let file = match purpose {
            Purpose::Entry => files.entry(attributes.inode).or_default(),
            _ if let Some(file) = files.get_mut(&attributes.inode) => file,
            _ => return shown,
        };
        // A notice about a file that the kernel has yet to learn of is lost.
        let is_new = file.lookups == 0;
        file.lookups += u64::from(purpose == Purpose::Entry);
        // The kernel ignores a reply that a notice overtakes, and a reader then goes by the size from before. So the
        // first reply of each version is one that no notice need follow.
        let is_settled = file.handles == 0 || (file.read_version, file.pages_version) == (known.version, known.version);
        if purpose == Purpose::Read {
            file.read_version = known.version;
            if file.pages_version < known.version {
                // It drops its pages when the time differs, and two writes may have the same.
                shown.attr.mtime += Duration::from_nanos(1 + known.version % 999_983);
            }
        }
        // With no blocks, `tar -S` would take a file that is written through a mapping for a hole.
        let may_be_dirty = file.mappable_handles > 0 && file.has_pages && shown.attr.blocks == 0;
        if may_be_dirty {
            shown.attr.blocks = convert::blocks(attributes.size);
        }
        let is_cacheable = !is_new && !has_set_id(attributes) && !may_be_dirty && !known.valid_for.is_zero();
        if is_cacheable && (is_settled || attributes.kind != FileKind::Regular) {
            let valid_for = known.valid_for.min(ATTRIBUTE_TIME);
            let now = Instant::now();
            (file.shown, file.trusted_until) = (Some(now), file.trusted_until.max(Some(now + valid_for + REPLY_TIME)));
            drop(files);
            // Only now, since a recall before this sent no notice.
            shown.valid_for = if client.is_current(known) { valid_for } else { Duration::ZERO };
        }
        shown
    }

    /// Returns whether the kernel has no reference left.
    pub fn forget(&self, inode: Inode, lookups: u64) -> bool {
        let mut files = self.files.lock();
        let Some(file) = files.get_mut(&inode) else { return true };
        file.lookups = file.lookups.saturating_sub(lookups);
        file.lookups == 0 && files.remove(&inode).is_some()
    }

    /// Returns whether the kernel may keep the file's pages.
    pub fn open(&self, known: &Known, may_be_mapped: bool) -> bool {
        self.with(known.attributes.inode, |file| {
            (file.handles, file.mappable_handles) =
                (file.handles + 1, file.mappable_handles + usize::from(may_be_mapped));
            file.pages_version >= known.version
        })
    }

    pub fn release(&self, inode: Inode, may_be_mapped: bool) {
        self.with(inode, |file| {
            file.handles = file.handles.saturating_sub(1);
            file.mappable_handles = file.mappable_handles.saturating_sub(may_be_mapped.into());
        });
    }

    /// A handle is in use, so whatever pages its `open` was to drop are gone.
    pub fn note_used(&self, inode: Inode, opened_version: u64) {
        self.with(inode, |file| file.pages_version = file.pages_version.max(opened_version));
    }

    pub fn note_pages(&self, inode: Inode) {
        self.with(inode, |file| file.has_pages = true);
    }

    /// Whether the reply to a reader cannot be relied on to drop the pages: the kernel has been shown this version
    /// before, or a notice may have overtaken a request that was taken at `began`.
    pub fn may_ignore_reply(&self, known: &Known, began: Instant) -> bool {
        self.with(known.attributes.inode, |file| file.may_ignore_reply(known.version, began))
    }

    pub fn may_have_dirty_pages(&self, inode: Inode) -> bool {
        self.with(inode, |file| file.mappable_handles > 0 && file.has_pages)
    }

    /// Has the kernel drop a file's attributes and pages, if those are older than `version`. It writes dirty pages back
    /// first.
    ///
    /// This waits for the reads and writes that are under way, none of which waits for this. If the daemon is killed
    /// meanwhile, the sentinel ends the wait.
    pub async fn drop_pages(self: &Arc<Self>, inode: Inode, version: u64) -> io::Result<()> {
        if self.with(inode, |file| file.pages_version >= version) {
            return Ok(());
        }
        let kernel = self.clone();
        tokio::task::spawn_blocking(move || kernel.notifier().inval_inode(INodeNo(inode.0), 0, 0)).await??;
        if version < u64::MAX {
            self.note_used(inode, version);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown_at(shown: Instant) -> File {
        File { read_version: 1, shown: Some(shown), trusted_until: Some(shown + ATTRIBUTE_TIME), ..File::default() }
    }

    #[test]
    fn a_notice_after_a_pause_has_the_pages_dropped_for_the_readers_that_waited() {
        let made = Instant::now();
        let (mut file, woken) = (shown_at(made), made + 5 * ATTRIBUTE_TIME);
        assert!(!file.may_ignore_reply(2, woken) && file.distrust(made, woken));
        assert!(file.may_ignore_reply(2, woken) && !file.may_ignore_reply(2, woken + CATCH_UP_TIME));
    }

    #[test]
    fn a_slow_reply_costs_no_reader_the_new_size() {
        let made = Instant::now();
        let (mut file, now) = (shown_at(made), made + 2 * REPLY_TIME);
        assert!(file.distrust(made, now) && !file.may_ignore_reply(2, now));
        assert!(!shown_at(made).distrust(made + REPLY_TIME, now + ATTRIBUTE_TIME), "it was in an earlier reply");
    }
}
