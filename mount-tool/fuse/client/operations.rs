//! One method for each FUSE request.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use bytes::Bytes;
use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, FopenFlags, INodeNo, InitFlags, IoctlFlags, KernelConfig,
    LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectoryPlus, ReplyEmpty,
    ReplyEntry, ReplyIoctl, ReplyLock, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request,
    RequestId, StatxMask, TimeOrNow, WriteFlags,
};
use mendfs_core::clients::{Change, LEASE, LockKind, NOW, Name};
use mendfs_core::fs::{AttrChange, FileKind};

use super::kernel::{Kernel, Purpose};
use super::locks::lock_of;
use super::tree::{ListingReply, creation, stale_if_gone};
use super::{Adapter, answer, start};
use crate::caller::Caller;
use crate::convert::{self, Answer, Opened, Outcome, inode, permissions};
use crate::data::Write;
use crate::flags::FlagCall;
use crate::listing::SMALLEST_ENTRY_BYTES;
use crate::open_files::Handle;
use crate::runtime::RUNTIME;
use crate::{CONTROL_XATTR, xattrs};

/// Up to this, copying a write costs less than the thread switches that waiting in place would.
const COPIED_WRITE_BYTES: usize = 64 << 10;

fn at(dir: INodeNo, name: &OsStr) -> Name {
    Name::new(inode(dir), name.as_bytes())
}

fn owned(bytes: &[u8]) -> Bytes {
    Bytes::copy_from_slice(bytes)
}

/// A reply, and the size of the caller's buffer.
struct XattrReply(ReplyXattr, u32);

impl Answer<Vec<u8>> for XattrReply {
    fn answer(self, value: Outcome<Vec<u8>>) {
        xattrs::answer(self.0, self.1, value);
    }
}

impl Adapter {
    fn change(&self, request: &Request, reply: ReplyEmpty, change: Change) {
        self.serve(request, reply, |it| async move { it.change(change).await.map(drop) });
    }

    fn make(&self, request: &Request, reply: ReplyEntry, change: Change) {
        let work = |it: std::sync::Arc<super::Shared>| async move { it.change_file(change).await };
        self.serve_then(request, reply, work, |it, known| it.show_changed(known, Purpose::Entry));
    }

    fn make_and_open(&self, request: &Request, reply: ReplyCreate, change: Change, flags: i32) {
        let caller = Caller::of(request);
        let work = |it: std::sync::Arc<super::Shared>| async move { it.create(caller, change, flags).await };
        self.serve_then(request, reply, work, move |it, made| it.created(made, flags));
    }

    fn stat(&self, request: &Request, file: INodeNo, reply: impl Answer<convert::Shown>) {
        self.serve_then(
            request,
            reply,
            |it| async move { if file == INodeNo::ROOT { it.stat_root().await } else { it.stat(inode(file)).await } },
            |it, known| it.show(&known, Purpose::Stat),
        );
    }

    fn sync(&self, request: &Request, file: INodeNo, reply: ReplyEmpty) {
        self.serve(request, reply, |it| async move { Ok(it.client.clone().sync(Some(inode(file))).await?) });
    }
}

impl fuser::Filesystem for Adapter {
    fn init(&mut self, _: &Request, kernel: &mut KernelConfig) -> io::Result<()> {
        let also = InitFlags::FUSE_POSIX_LOCKS | InitFlags::FUSE_FLOCK_LOCKS | InitFlags::FUSE_AUTO_INVAL_DATA;
        crate::negotiate(kernel, self.request_bytes, also)
    }

    fn interrupt(&self, _: &Request, request: RequestId) -> Result<(), Errno> {
        self.shared.waiting_calls.interrupt(request)
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let Name { dir, name } = at(parent, name);
        self.serve_then(
            request,
            reply,
            |it| async move { it.lookup(dir, &name).await },
            |it, known| it.show(&known, Purpose::Entry),
        );
    }

    fn forget(&self, _: &Request, file: INodeNo, lookups: u64) {
        if self.shared.kernel.forget(inode(file), lookups) {
            self.shared.client.forget(inode(file));
        }
    }

    /// Only a read or a seek comes with a handle; `fstat` does not.
    fn getattr(&self, request: &Request, file: INodeNo, handle: Option<FileHandle>, reply: ReplyAttr) {
        let Some(handle) = handle else { return self.stat(request, file, reply) };
        self.serve_then(
            request,
            reply,
            |it| async move { it.stat_in_use(inode(file), handle).await },
            |it, known| it.show(&known, Purpose::Read),
        );
    }

    fn statx(&self, request: &Request, file: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask, reply: ReplyStatx) {
        self.stat(request, file, reply);
    }

    fn setattr(
        &self,
        request: &Request,
        file: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_privileges: bool,
        reply: ReplyAttr,
    ) {
        let time = |time| if let TimeOrNow::SpecificTime(time) = time { time.into() } else { NOW };
        let (file, caller, mut change) = (inode(file), Caller::of(request), AttrChange::default());
        (change.mode, change.uid, change.gid, change.size) = (mode.map(permissions), uid, gid, size);
        (change.accessed, change.modified) = (accessed.map(time), modified.map(time));
        (change.drop_privileges, change.times_are_automatic) = (drop_privileges, change.accessed == Some(NOW));
        self.serve(request, reply, |it| async move {
            // Of the changes that a program asks for, only `ftruncate` comes with a handle. Any other such one has the
            // times that the kernel has cached, and only the owner's count.
            let follows_writes = handle.is_some() && size.is_none();
            let known =
                if follows_writes { it.stat(file).await } else { it.set_attributes(caller, file, change).await };
            Ok(Kernel::show_once(&known?))
        });
    }

    fn readlink(&self, request: &Request, link: INodeNo, reply: ReplyData) {
        self.serve(request, reply, |it| async move { Ok(it.client.clone().read_link(inode(link)).await?) });
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        number: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let Some(kind) = convert::node_kind(mode) else { return reply.error(Errno::EINVAL) };
        let mut change = creation(at(parent, name), kind, (mode, umask), owner);
        if let Change::Create { device, .. } = &mut change {
            *device = number;
        }
        self.make(request, reply, change);
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(request, reply, creation(at(parent, name), FileKind::Directory, (mode, umask), owner));
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.make_and_open(request, reply, creation(at(parent, name), FileKind::Regular, (mode, umask), owner), flags);
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let change = creation(at(parent, OsStr::new("")), FileKind::Regular, (mode, umask), owner);
        self.make_and_open(request, reply, change, flags);
    }

    fn symlink(&self, request: &Request, parent: INodeNo, name: &OsStr, path: &Path, owner: Owner, reply: ReplyEntry) {
        let mut change = creation(at(parent, name), FileKind::Symlink, (0o777, 0), owner);
        if let Change::Create { target, .. } = &mut change {
            *target = owned(path.as_os_str().as_bytes());
        }
        self.make(request, reply, change);
    }

    fn link(&self, request: &Request, file: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.make(request, reply, Change::Link(inode(file), at(parent, name)));
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.change(request, reply, Change::Unlink(at(parent, name)));
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.change(request, reply, Change::RemoveDir(at(parent, name)));
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        whiteout: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let Some(mode) = convert::rename_mode(flags) else { return reply.error(Errno::EINVAL) };
        let whiteout = whiteout.map(|owner| (owner.uid, owner.gid));
        self.change(
            request,
            reply,
            Change::Rename { from: at(parent, name), to: at(new_parent, new_name), mode, whiteout },
        );
    }

    fn open(&self, request: &Request, file: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let how = Handle::opened_with(flags.0);
        self.serve_then(
            request,
            reply,
            |it| async move { it.open(inode(file), how).await },
            move |it, open| it.opened(open, how),
        );
    }

    fn flush(&self, request: &Request, file: INodeNo, handle: FileHandle, holder: LockOwner, reply: ReplyEmpty) {
        self.serve(request, reply, |it| async move { it.close(inode(file), handle, holder).await });
    }

    fn release(
        &self,
        request: &Request,
        file: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let _turn = self.shared.poller.begin(request.pid());
        let (shared, Some(open)) = (self.shared.clone(), self.shared.handles.remove(handle)) else { return reply.ok() };
        shared.kernel.release(inode(file), open.how.may_be_mapped_for_writing());
        // No signal ends the wait for this answer.
        let reply = if shared.client.is_in_touch() { Some(reply) } else { (reply.ok(), None).1 };
        start(async move {
            shared.release(inode(file), open).await;
            reply.into_iter().for_each(ReplyEmpty::ok);
        });
    }

    fn read(
        &self,
        request: &Request,
        file: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.serve(request, reply, |it| async move { it.read(inode(file), handle, offset, len as usize).await });
    }

    /// Only a write that goes round the kernel's pages comes with a lock owner.
    fn write(
        &self,
        request: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        open_flags: OpenFlags,
        lock_owner: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let (caller, handle, len) = (Caller::of(request), Handle::opened_with(open_flags.0), data.len());
        let (is_direct, is_synchronous) = (lock_owner.is_some(), handle.is_synchronous());
        let write = Write { file: inode(file), handle, offset, len, flags, is_direct, is_synchronous };
        // `data` lies in this thread's request buffer: using it in place saves a copy, and holds the thread.
        if len > COPIED_WRITE_BYTES
            && let Ok(_permit) = self.waiting_threads.try_acquire()
        {
            let mut turn = self.shared.poller.begin(request.pid());
            turn.before_waiting();
            let (work, gives_up) = (self.shared.write(caller, write, data), self.shared.interrupted(caller));
            RUNTIME.handle().block_on(answer(reply, work, gives_up, |bytes| bytes));
        } else {
            let data = data.to_vec();
            self.serve(request, reply, |it| async move { it.write(caller, write, &data).await });
        }
    }

    fn fsync(&self, request: &Request, file: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(request, file, reply);
    }

    fn fsyncdir(&self, request: &Request, dir: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(request, dir, reply);
    }

    fn syncfs(&self, request: &Request, _: INodeNo, reply: ReplyEmpty) {
        // An unmount, or a `sync` of the whole machine, must not hang for good while there is no owner.
        self.serve(request, reply, |it| async move {
            tokio::select! {
                biased;
                synced = it.client.clone().sync(None) => Ok(synced?),
                () = it.client.abandoned(2 * LEASE) => Err(Errno::EIO.into()),
            }
        });
    }

    fn opendir(&self, request: &Request, dir: INodeNo, flags: OpenFlags, reply: ReplyOpen) {
        self.serve_then(
            request,
            reply,
            |it| async move { Ok(it.client.open(inode(dir)).await?) },
            move |it, (dir, _)| Opened {
                handle: it.handles.add(dir, Handle::opened_with(flags.0), 0),
                flags: FopenFlags::empty(),
            },
        );
    }

    fn readdirplus(&self, request: &Request, dir: INodeNo, handle: FileHandle, cookie: u64, reply: ReplyDirectoryPlus) {
        let limit = reply.remaining_capacity().div_ceil(SMALLEST_ENTRY_BYTES);
        let reply = ListingReply(reply, self.shared.clone());
        self.serve(request, reply, |it| async move { it.list(inode(dir), handle, cookie, limit).await });
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.shared.handles.remove(handle);
        reply.ok();
    }

    fn statfs(&self, request: &Request, file: INodeNo, reply: ReplyStatfs) {
        self.serve(request, reply, |it| async move { it.usage(inode(file)).await });
    }

    fn getxattr(&self, request: &Request, file: INodeNo, name: &OsStr, buffer_bytes: u32, reply: ReplyXattr) {
        let (reply, name) = (XattrReply(reply, buffer_bytes), owned(name.as_bytes()));
        if name == CONTROL_XATTR {
            return reply.answer(Ok(self.control_address.clone()));
        }
        self.serve(request, reply, |it| async move { it.xattr(inode(file), &name).await });
    }

    fn listxattr(&self, request: &Request, file: INodeNo, buffer_bytes: u32, reply: ReplyXattr) {
        let caller = Caller::of(request);
        self.serve(request, XattrReply(reply, buffer_bytes), |it| async move {
            Ok(xattrs::list_for(&caller, &it.client.clone().xattr_names(inode(file)).await?))
        });
    }

    fn setxattr(
        &self,
        request: &Request,
        file: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let (caller, name, value) = (Caller::of(request), owned(name.as_bytes()), Some((owned(value), flags)));
        self.serve(request, reply, |it| async move { it.set_xattr(caller, inode(file), name, value).await });
    }

    fn removexattr(&self, request: &Request, file: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (caller, name) = (Caller::of(request), owned(name.as_bytes()));
        self.serve(request, reply, |it| async move { it.set_xattr(caller, inode(file), name, None).await });
    }

    fn getlk(
        &self,
        request: &Request,
        file: INodeNo,
        _: FileHandle,
        holder: LockOwner,
        first: u64,
        last: u64,
        mode: i32,
        pid: u32,
        reply: ReplyLock,
    ) {
        let lock = lock_of(LockKind::Fcntl, holder, (first, last), mode, pid);
        self.serve(request, reply, |it| async move { Ok(it.client.test_lock(inode(file), lock).await?) });
    }

    fn setlk(
        &self,
        request: &Request,
        file: INodeNo,
        handle: FileHandle,
        holder: LockOwner,
        first: u64,
        last: u64,
        mode: i32,
        pid: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let lock = lock_of(LockKind::Fcntl, holder, (first, last), mode, pid);
        start(self.shared.clone().lock((Caller::of(request), reply), (inode(file), handle), lock, waits));
    }

    fn flock(
        &self,
        request: &Request,
        file: INodeNo,
        handle: FileHandle,
        holder: LockOwner,
        mode: i32,
        pid: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let lock = lock_of(LockKind::Flock, holder, (0, u64::MAX), mode, pid);
        start(self.shared.clone().lock((Caller::of(request), reply), (inode(file), handle), lock, waits));
    }

    fn ioctl(
        &self,
        request: &Request,
        file: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        buffer_bytes: u32,
        reply: ReplyIoctl,
    ) {
        let call = FlagCall::of(command, input, buffer_bytes as usize);
        self.serve(request, reply, |it| async move { it.ioctl(inode(file), call?).await });
    }

    fn fallocate(
        &self,
        request: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let caller = Caller::of(request);
        self.serve(request, reply, |it| async move { it.fallocate(caller, inode(file), (offset, len), mode).await });
    }

    fn lseek(&self, request: &Request, file: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        self.serve(request, reply, |it| async move {
            let (offset, wanted) = convert::seek(offset, whence)?;
            it.write_pages_back(inode(file)).await?;
            it.client.clone().seek(inode(file), offset, wanted).await.map_err(stale_if_gone)
        });
    }

    fn copy_file_range(
        &self,
        request: &Request,
        from: INodeNo,
        _: FileHandle,
        from_offset: u64,
        to: INodeNo,
        _: FileHandle,
        to_offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let (caller, from, to) = (Caller::of(request), (inode(from), from_offset), (inode(to), to_offset));
        self.serve(request, reply, |it| async move { it.copy(caller, from, to, len).await });
    }
}
