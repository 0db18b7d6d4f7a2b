//! `flock` and `fcntl` across mounts.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::thread;

use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;

use super::{MOUNTS, Mounts};
use crate::harness::*;

impl Mounts {
    pub(super) fn open(&self, path: &str) -> File {
        File::options().read(true).write(true).create(true).truncate(false).open(self.at(path)).unwrap()
    }
}

pub(super) fn is_locked(file: &File) -> bool {
    let taken = flock(file, FlockOperation::NonBlockingLockExclusive).map(|()| file.unlock().unwrap());
    taken.inspect_err(|errno| assert_eq!(*errno, Errno::AGAIN)).is_err()
}

fn range(mode: i32, start: i64, len: i64) -> libc::flock {
    libc::flock { l_type: mode as _, l_whence: libc::SEEK_SET as _, l_start: start, l_len: len, l_pid: 0 }
}

#[test]
fn a_lock_shows_what_its_last_holder_wrote() {
    let mounts = Mounts::new(110);
    mounts.write("mnt/counter", &[0; 8]);
    let count = |mount: &str, by_flock: bool| {
        let (file, mut bytes) = (mounts.open(&format!("{mount}/counter")), [0; 8]);
        let set = |is_on: bool| match (by_flock, is_on) {
            (true, true) => file.lock().unwrap(),
            (true, false) => file.unlock().unwrap(),
            _ => drop(
                fcntl(&file, FcntlArg::F_OFD_SETLKW(&range(if is_on { libc::F_WRLCK } else { libc::F_UNLCK }, 0, 8)))
                    .unwrap(),
            ),
        };
        for _ in 0..50 {
            set(true);
            file.read_exact_at(&mut bytes, 0).unwrap();
            file.write_all_at(&(u64::from_le_bytes(bytes) + 1).to_le_bytes(), 0).unwrap();
            set(false);
        }
    };
    for by_flock in [true, false] {
        thread::scope(|scope| ["mnt", "a", "a", "b"].map(|mount| scope.spawn(move || count(mount, by_flock))).len());
    }
    mounts.assert_everywhere("counter", &400_u64.to_le_bytes());
}

#[test]
fn ranges_conflict_as_on_one_machine_and_end_with_their_files() {
    let mounts = Mounts::new(111);
    let [on_owner, on_a, on_b] = MOUNTS.map(|mount| mounts.open(&format!("{mount}/file")));
    let takes = |file: &File, lock| fcntl(file, FcntlArg::F_OFD_SETLK(&lock)).is_ok();
    fcntl(&on_a, FcntlArg::F_SETLK(&range(libc::F_WRLCK, 10, 10))).unwrap();
    assert!(!takes(&on_b, range(libc::F_RDLCK, 19, 5)) && takes(&on_b, range(libc::F_RDLCK, 20, 0)));
    let mut asked = range(libc::F_RDLCK, 0, 0);
    fcntl(&on_owner, FcntlArg::F_GETLK(&mut asked)).unwrap();
    assert_eq!((i32::from(asked.l_type), asked.l_start, asked.l_len), (libc::F_WRLCK, 10, 10));
    assert!(!is_locked(&on_owner));

    // Any `close` ends a process's locks, and only the last one those of an open file.
    drop([mounts.open("a/file"), on_b.try_clone().unwrap()]);
    assert!(takes(&on_owner, range(libc::F_WRLCK, 0, 20)) && !takes(&on_owner, range(libc::F_WRLCK, 20, 1)));
    on_b.lock().unwrap();
    let waiter = "timeout 0.3 flock a/file true; test $? = 124";
    mounts.pool().shell(&format!("set +e; {waiter}")).succeeds();
    drop(on_b);
    wait_until("its locks end", || takes(&on_owner, range(libc::F_WRLCK, 20, 1)) && !is_locked(&on_a));
}
