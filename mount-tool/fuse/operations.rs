//! One method for each FUSE request. Locks are left out on purpose: the kernel then keeps them itself.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, FopenFlags, Forget, Generation, INodeNo, InitFlags,
    IoctlFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite,
    ReplyXattr, Request, RequestId, StatxMask, TimeOrNow, WriteFlags,
};
use mendfs_core::fs::{AttrChange, FileKind, FsError, Inode, NewFile, SNAPSHOTS_NAMES};
use rustix::fs::FallocateFlags;

use super::call::{Call, GivesUp};
use super::convert::{self, ABSENT, Answer, CACHE_TIME, Outcome, Refusal, Shown, inode, new_file, permissions};
use super::data::{self, Write};
use super::durability::Subject;
use super::open_files::Handle;
use super::short_reads::Read;
use super::{Adapter, CONTROL_XATTR, Shared, xattrs};
use crate::runtime::RUNTIME;

fn owned(name: &OsStr) -> Vec<u8> {
    name.as_bytes().to_vec()
}

impl Shared {
    fn forget(&self, inode: Inode, lookups: u64) {
        let _context = RUNTIME.enter();
        self.kernel.take_stale(inode);
        self.fs.forget(inode, lookups);
    }
}

impl Call {
    async fn make(&self, parent: INodeNo, name: &[u8], new: NewFile<'_>, umask: u32) -> Outcome<Shown> {
        let (since, work) = (self.files.now(), self.fs.create_masked(inode(parent), name, new, permissions(umask)));
        Ok(self.show(&self.change(Subject::Names, work).await?, since))
    }
}

impl fuser::Filesystem for Adapter {
    fn init(&mut self, _: &Request, kernel: &mut KernelConfig) -> io::Result<()> {
        let also = if self.shared.has_writeback { InitFlags::FUSE_WRITEBACK_CACHE } else { InitFlags::empty() };
        super::negotiate(kernel, self.request_bytes, also)
    }

    fn interrupt(&self, _: &Request, request: RequestId) -> Result<(), Errno> {
        self.shared.waiting_calls.interrupt(request)
    }

    /// The kernel asks for `.` and `..` only to open a file by its handle.
    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.turn(request);
        let (fs, parent) = (&self.shared.fs, inode(parent));
        let found = self.shared.read_and_show(|| match name.as_bytes() {
            b"." => fs.lookup_number(parent),
            b".." => fs.lookup_number(fs.parent(parent)?),
            name => fs.lookup(parent, name),
        });
        let may_appear =
            parent == Inode::SNAPSHOTS || (parent == Inode::ROOT && SNAPSHOTS_NAMES.iter().any(|own| name == *own));
        match found {
            Err(Refusal(Errno::ENOENT)) if !may_appear => reply.entry(&CACHE_TIME, &ABSENT, Generation(0)),
            found => reply.answer(found),
        }
    }

    fn forget(&self, request: &Request, file: INodeNo, lookups: u64) {
        let _turn = self.turn(request);
        self.shared.forget(inode(file), lookups);
    }

    fn batch_forget(&self, request: &Request, files: &[Forget]) {
        let _turn = self.turn(request);
        files.iter().for_each(|file| self.shared.forget(inode(file.ino()), file.nlookup()));
    }

    /// Only a read, a write or a seek comes with a handle; `fstat` does not.
    fn getattr(&self, request: &Request, file: INodeNo, handle: Option<FileHandle>, reply: ReplyAttr) {
        let _turn = self.turn(request);
        match handle {
            Some(handle) => reply.answer(self.shared.stat_in_use(inode(file), handle.into())),
            None => self.start(request, reply, |call| async move { call.stat(inode(file)).await }),
        }
    }

    fn statx(&self, request: &Request, file: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask, reply: ReplyStatx) {
        self.serve(request, reply, |call| async move { call.stat(inode(file)).await });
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
        changed: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_privileges: bool,
        reply: ReplyAttr,
    ) {
        let _turn = self.turn(request);
        let (file, mut change) = (inode(file), AttrChange::default());
        change.mode = mode.map(permissions);
        change.uid = uid;
        change.gid = gid;
        change.size = size;
        change.accessed = accessed.map(|time| convert::timestamp(time, &self.shared.fs));
        change.modified = modified.map(|time| convert::timestamp(time, &self.shared.fs));
        change.changed = changed.map(Into::into);
        change.drop_privileges = drop_privileges;
        // Of the changes that a program asks for, only `ftruncate` comes with a handle.
        let follows_writes = handle.is_some() && size.is_none();
        if follows_writes && !self.shared.has_writeback {
            // These are the times that the kernel has cached, and only the daemon's count.
            return reply.answer(self.shared.read_and_show(|| self.shared.fs.attributes(file)));
        }
        let subject = (!follows_writes).then(|| handle.map_or(Subject::File, |handle| data::subject(handle.into())));
        self.start(request, reply, |call| async move {
            let is_touch = matches!(accessed, Some(TimeOrNow::Now)) && !call.fs.attributes(file)?.flags.immutable;
            change.times_are_automatic = follows_writes || is_touch;
            call.set_attributes(file, change, subject).await
        });
    }

    fn readlink(&self, request: &Request, link: INodeNo, reply: ReplyData) {
        let _turn = self.turn(request);
        reply.answer(self.shared.fs.read_link(inode(link)).map(Bytes::from).map_err(Into::into));
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let Some(kind) = convert::node_kind(mode) else { return reply.error(Errno::EINVAL) };
        let (name, new) = (owned(name), NewFile { device, ..new_file(kind, mode, owner) });
        self.serve(request, reply, |call| async move { call.make(parent, &name, new, umask).await });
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
        let (name, new) = (owned(name), new_file(FileKind::Directory, mode, owner));
        self.serve(request, reply, |call| async move { call.make(parent, &name, new, umask).await });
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
        let (name, new, umask) = (owned(name), new_file(FileKind::Regular, mode, owner), permissions(umask));
        self.serve(
            request,
            reply,
            |call| async move { call.create(inode(parent), Some(&name), new, umask, flags).await },
        );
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
        let (new, umask) = (new_file(FileKind::Regular, mode, owner), permissions(umask));
        self.serve(request, reply, |call| async move { call.create(inode(parent), None, new, umask, flags).await });
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let (name, target) = (owned(name), owned(target.as_os_str()));
        self.serve(request, reply, |call| async move {
            call.make(parent, &name, NewFile { target: &target, ..new_file(FileKind::Symlink, 0o777, owner) }, 0).await
        });
    }

    fn link(&self, request: &Request, file: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = owned(name);
        self.serve(request, reply, |call| async move {
            let (since, work) = (call.files.now(), call.fs.link(inode(file), inode(parent), &name));
            // The kernel takes this reply over anything that it has heard of the file meanwhile.
            Ok(Shown { valid_for: Duration::ZERO, ..call.show(&call.change(Subject::Names, work).await?, since) })
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = owned(name);
        self.serve(request, reply, |call| async move {
            call.change(Subject::Names, call.fs.unlink(inode(parent), &name)).await
        });
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = owned(name);
        self.serve(request, reply, |call| async move {
            call.change(Subject::Names, call.fs.remove_dir(inode(parent), &name)).await
        });
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        whiteout_owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let Some(mode) = convert::rename_mode(flags) else { return reply.error(Errno::EINVAL) };
        let (name, new_name) = (owned(name), owned(new_name));
        self.serve(request, reply, |call| async move {
            let (from, to) = ((inode(parent), &name[..]), (inode(new_parent), &new_name[..]));
            let work = async {
                match whiteout_owner {
                    Some(Owner { uid, gid }) => call.fs.rename_leaving_whiteout(from, to, mode, (uid, gid)).await,
                    None => call.fs.rename(from.0, from.1, to.0, to.1, mode).await,
                }
            };
            call.change(Subject::Names, work).await
        });
    }

    fn open(&self, request: &Request, file: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let _turn = self.turn(request);
        reply.answer(self.call(request).open(inode(file), flags.0));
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
        let _turn = self.turn(request);
        self.shared.files.release(inode(file), handle.into());
        reply.ok();
    }

    /// Only a read or write that goes round the kernel's pages comes with a lock owner.
    fn read(
        &self,
        request: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        lock_owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut turn = self.turn(request);
        let (file, len) = (inode(file), len as usize);
        turn.note_transfer(len, self.request_bytes);
        if lock_owner.is_none() {
            self.shared.files.note_read_into_cache(file);
        }
        let read = Read { file, offset, len, reply };
        if read.is_short()
            && let Ok(_permit) = self.waiting_threads.try_acquire()
        {
            turn.before_waiting();
            self.short_reads.serve(read);
        } else {
            // A mapped page that cannot be read is a `SIGBUS`.
            self.start(request, read.reply, |call| async move {
                call.wait(GivesUp::OnFatalSignal, call.fs.read_pieces(file, offset, len)).await
            });
        }
    }

    fn write(
        &self,
        request: &Request,
        file: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        open_flags: OpenFlags,
        lock_owner: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let mut turn = self.turn(request);
        turn.note_transfer(data.len(), self.request_bytes);
        let (is_direct, is_synchronous) = (lock_owner.is_some(), Handle::opened_with(open_flags.0).is_synchronous());
        let write = Write {
            file: inode(file),
            handle: handle.into(),
            offset,
            len: data.len(),
            flags,
            is_direct,
            is_synchronous,
        };
        // `data` lies in this thread's request buffer: using it in place saves a copy, and holds the thread.
        if let Ok(_permit) = self.waiting_threads.try_acquire() {
            turn.before_waiting();
            let written = RUNTIME.handle().block_on(self.call(request).write(write, data));
            self.start(request, reply, |call| async move { call.finish_write(write, written).await });
        } else {
            let data = data.to_vec();
            self.start(request, reply, |call| async move {
                let written = call.write(write, &data).await;
                call.finish_write(write, written).await
            });
        }
    }

    fn fsync(&self, request: &Request, _: INodeNo, _: FileHandle, only_data: bool, reply: ReplyEmpty) {
        let mut turn = self.turn(request);
        if only_data && self.shared.durability.is_data_committed() {
            return reply.ok();
        }
        // Waiting here spares waking the runtime. But the callers of a group would then wake each other in turn.
        if turn.has_lone_caller()
            && let Ok(_permit) = self.waiting_threads.try_acquire()
        {
            turn.before_waiting();
            reply.answer(RUNTIME.handle().block_on(self.call(request).commit()));
        } else {
            self.start(request, reply, |call| async move { call.commit().await });
        }
    }

    fn fsyncdir(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.serve(request, reply, |call| async move { call.commit().await });
    }

    fn syncfs(&self, request: &Request, _: INodeNo, reply: ReplyEmpty) {
        if self.shared.barrier.is_helper(request.pid()) {
            return reply.ok();
        }
        self.serve(request, reply, |call| async move { call.commit().await });
    }

    fn opendir(&self, request: &Request, directory: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let _turn = self.turn(request);
        match self.listings.open(&self.shared.fs, inode(directory)) {
            Ok(handle) => reply.opened(handle, FopenFlags::empty()),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn readdirplus(
        &self,
        request: &Request,
        directory: INodeNo,
        handle: FileHandle,
        cookie: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let _turn = self.turn(request);
        match self.listings.fill(&self.shared, inode(directory), handle, cookie, &mut reply) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn releasedir(&self, request: &Request, _: INodeNo, handle: FileHandle, flags: OpenFlags, reply: ReplyEmpty) {
        let _turn = self.turn(request);
        self.listings.close(handle);
        self.shared.barrier.answer_release(flags, reply);
    }

    fn statfs(&self, _: &Request, file: INodeNo, reply: ReplyStatfs) {
        // A fault of the index must not make the mount look dead to `unmount`.
        let usage = self.shared.fs.usage_at(inode(file)).unwrap_or_else(|_| self.shared.fs.usage());
        reply.answer(Ok(usage));
    }

    fn getxattr(&self, request: &Request, file: INodeNo, name: &OsStr, buffer_bytes: u32, reply: ReplyXattr) {
        let _turn = self.turn(request);
        let stored = || self.call(request).xattr(inode(file), name.as_bytes());
        xattrs::answer(
            reply,
            buffer_bytes,
            if name == CONTROL_XATTR { Ok(self.control_address.clone()) } else { stored() },
        );
    }

    fn listxattr(&self, request: &Request, file: INodeNo, buffer_bytes: u32, reply: ReplyXattr) {
        let _turn = self.turn(request);
        xattrs::answer(reply, buffer_bytes, self.call(request).xattr_list(inode(file)));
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
        let (name, value) = (owned(name), value.to_vec());
        self.serve(request, reply, |call| async move { call.set_xattr(inode(file), &name, &value, flags).await });
    }

    fn removexattr(&self, request: &Request, file: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = owned(name);
        self.serve(request, reply, |call| async move { call.remove_xattr(inode(file), &name).await });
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
        let input = input.to_vec();
        self.serve(request, reply, |call| async move {
            call.ioctl(inode(file), command, &input, buffer_bytes as usize).await
        });
    }

    fn fallocate(
        &self,
        request: &Request,
        file: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let mode = FallocateFlags::from_bits_retain(mode as u32);
        self.serve(request, reply, |call| async move {
            call.fallocate(inode(file), handle.into(), offset, len, mode).await
        });
    }

    fn lseek(&self, request: &Request, file: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let (offset, wanted) = match convert::seek(offset, whence) {
            Ok(seek) => seek,
            Err(errno) => return reply.error(errno),
        };
        self.serve(request, reply, |call| async move { call.seek(inode(file), offset, wanted).await });
    }

    fn copy_file_range(
        &self,
        request: &Request,
        from: INodeNo,
        _: FileHandle,
        from_offset: u64,
        to: INodeNo,
        handle: FileHandle,
        to_offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let (from, to) = ((inode(from), from_offset), (inode(to), to_offset));
        self.serve(request, reply, |call| async move { call.copy(from, to, handle.into(), len).await });
    }
}

fn errno(error: FsError) -> Errno {
    Refusal::from(error).0
}
