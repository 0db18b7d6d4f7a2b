//! Requests on names, attributes and listings.

use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use fuser::{Errno, FileHandle, Owner, ReplyDirectoryPlus};
use mendfs_core::clients::{Change, Changed, ClientError, Known, Name};
use mendfs_core::fs::{ACCESS_LIST_XATTR, AttrChange, FileKind, Inode};

use super::Shared;
use super::kernel::{Kernel, Purpose};
use crate::caller::Caller;
use crate::convert::{Answer, Outcome, Refusal, permissions};
use crate::flags::FlagCall;
use crate::listing::{PARENT_COOKIE, SELF_COOKIE, add};
use crate::xattrs;

pub(super) fn creation(at: Name, kind: FileKind, (mode, umask): (u32, u32), owner: Owner) -> Change {
    let (mode, umask, owner) = (permissions(mode), permissions(umask), (owner.uid, owner.gid));
    Change::Create { at, kind, mode, umask, owner, device: 0, target: Bytes::new() }
}

/// For a call that names no entry. `ESTALE` has the kernel look the path up again, if there was one.
pub(super) fn stale_if_gone(error: ClientError) -> Refusal {
    if Errno::from_i32(error.errno()) == Errno::ENOENT { Errno::ESTALE.into() } else { error.into() }
}

/// The entries for one reply, with their cookies and names.
pub(super) type Entries = Vec<(u64, Bytes, Known)>;

/// A reply that takes as many entries as fit, and counts a reference for each.
pub(super) struct ListingReply(pub ReplyDirectoryPlus, pub std::sync::Arc<Shared>);

impl Answer<Entries> for ListingReply {
    fn answer(self, outcome: Outcome<Entries>) {
        let Self(mut reply, shared) = self;
        let entries = match outcome {
            Ok(entries) => entries,
            Err(Refusal(errno)) => return reply.error(errno),
        };
        for (cookie, name, known) in entries {
            let is_counted = cookie > PARENT_COOKIE;
            let shown = if is_counted { shared.show(&known, Purpose::Entry) } else { Kernel::show_once(&known) };
            if !add(&mut reply, cookie, &name, &shown) {
                shared.kernel.forget(known.attributes.inode, is_counted.into());
                break;
            }
        }
        reply.ok();
    }
}

impl Shared {
    pub fn show(&self, known: &Known, purpose: Purpose) -> crate::convert::Shown {
        self.kernel.show(&self.client, known, purpose)
    }

    /// For the reply to a change, which the kernel takes over any notice that has come meanwhile.
    pub fn show_changed(&self, known: Known, purpose: Purpose) -> crate::convert::Shown {
        self.show(&Known { valid_for: std::time::Duration::ZERO, ..known }, purpose)
    }

    pub async fn stat(&self, inode: Inode) -> Outcome<Known> {
        self.client.attributes(inode).await.map_err(stale_if_gone)
    }

    /// The kernel asks for `.` and `..` only to open a file by its handle.
    pub async fn lookup(&self, dir: Inode, name: &[u8]) -> Outcome<Known> {
        Ok(match name {
            b"." => self.client.attributes(dir).await?,
            b".." => self.client.attributes(self.client.attributes(dir).await?.parent.ok_or(Errno::ENOTDIR)?).await?,
            name => self.client.lookup(dir, name).await?.ok_or(Errno::ENOENT)?,
        })
    }

    /// Makes a change, and commits it if the mount asks for that.
    pub async fn change(&self, change: Change) -> Outcome<Changed> {
        use Change::{Create, Link, RemoveDir, Rename, Unlink};

        let is_of_names = matches!(change, Create { .. } | Link(..) | Unlink(_) | RemoveDir(_) | Rename { .. });
        let (subject, changed) = (change.subjects()[0], self.client.clone().change(change).await);
        let changed = changed.map_err(|error| if is_of_names { error.into() } else { stale_if_gone(error) })?;
        if self.is_sync.load(SeqCst) || (is_of_names && self.is_dirsync) {
            self.client.clone().sync(Some(subject)).await?;
        }
        Ok(changed)
    }

    /// The same for a change that makes, links or alters one file.
    pub async fn change_file(&self, change: Change) -> Outcome<Known> {
        Ok(self.change(change).await?.file.ok_or(ClientError::Garbled)?)
    }

    pub async fn set_attributes(&self, caller: Caller, inode: Inode, mut change: AttrChange) -> Outcome<Known> {
        if change.drop_privileges && change.mode.is_none() {
            change.mode = caller.mode_without_set_group_id(&self.stat(inode).await?.attributes);
        }
        if change.times_are_automatic {
            change.times_are_automatic = !self.stat(inode).await?.attributes.flags.immutable;
        }
        self.change_file(Change::SetAttributes(inode, change)).await
    }

    /// Up to `limit` entries after `cookie`. A listing ends however fast names are added.
    pub async fn list(&self, dir: Inode, handle: FileHandle, cookie: u64, limit: usize) -> Outcome<Entries> {
        let (own, mut entries) = (self.client.attributes(dir).await?, Entries::new());
        if cookie < SELF_COOKIE {
            entries.push((SELF_COOKIE, Bytes::from_static(b"."), own));
        }
        if cookie < PARENT_COOKIE {
            // Only its number and its kind count.
            let mut parent = own;
            parent.attributes.inode = own.parent.unwrap_or(dir);
            entries.push((PARENT_COOKIE, Bytes::from_static(b".."), parent));
        }
        let after = if cookie > PARENT_COOKIE { cookie } else { 0 };
        let listing = self.client.clone().list(dir, after, limit).await?;
        let end = self.handles.with(handle, |open| {
            open.mark = if cookie == 0 || open.mark == 0 { listing.end } else { open.mark };
            open.mark
        });
        entries.extend(listing.entries.into_iter().take_while(|(cookie, ..)| end.is_none_or(|end| *cookie <= end)));
        Ok(entries)
    }

    pub async fn xattr(&self, inode: Inode, name: &[u8]) -> Outcome<Vec<u8>> {
        xattrs::check_supported(name)?;
        Ok(self.client.xattr(inode, name).await.map_err(stale_if_gone)?.ok_or(Errno::ENODATA)?.into())
    }

    /// With no value and flags, removes the attribute.
    pub async fn set_xattr(
        &self,
        caller: Caller,
        inode: Inode,
        name: Bytes,
        value: Option<(Bytes, i32)>,
    ) -> Outcome<()> {
        let file = self.stat(inode).await?.attributes;
        xattrs::check_changeable(&caller, &name, file.uid)?;
        let Some((value, flags)) = value else { return self.change(Change::RemoveXattr(inode, name)).await.map(drop) };
        let mode = xattrs::mode(flags)?;
        if name == ACCESS_LIST_XATTR
            && let Some(change) = caller.change_before_access_list(&file)
        {
            self.change(Change::SetAttributes(inode, change)).await?;
        }
        self.change(Change::SetXattr(inode, name, value, mode)).await.map(drop)
    }

    pub async fn ioctl(&self, inode: Inode, call: FlagCall) -> Outcome<Bytes> {
        match call {
            FlagCall::Get(encode) => self.stat(inode).await.map(|known| encode(known.attributes.flags)),
            FlagCall::Set(flags) => {
                // What has been written already must not be refused.
                self.write_pages_back(inode).await?;
                self.change(Change::SetFlags(inode, flags)).await.map(|_| Bytes::new())
            }
        }
    }
}
