//! Files that a program has written and not closed. Under `writeback` the kernel holds pages of them that the daemon
//! has not seen. `scripts/conformance` does the same through `mmap`.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::{Child, Command, Stdio};

use rustix::fs::{AtFlags, CWD, Mode, OFlags, SeekFrom, StatxFlags, XattrFlags, seek};
use rustix::io::Errno;

use crate::harness::*;

/// A process of its own, since any close of a file writes its pages back, and starting a process closes them all.
struct Writer(Child);

impl Writer {
    /// Returns once it has written `data` at `offset`, which must lengthen the file.
    fn start(pool: &Pool, name: &str, offset: usize, data: &[u8]) -> Self {
        let mut dd = Command::new("dd");
        dd.args([&format!("of={name}"), &format!("seek={offset}"), "bs=1M", "oflag=seek_bytes", "conv=notrunc"]);
        let mut writer = Self(dd.current_dir(pool.file("")).stdin(Stdio::piped()).spawn().unwrap());
        writer.0.stdin.as_mut().unwrap().write_all(data).unwrap();
        let cached = || rustix::fs::statx(CWD, pool.file(name), AtFlags::STATX_DONT_SYNC, StatxFlags::SIZE);
        wait_until("it has written", || cached().is_ok_and(|file| file.stx_size == (offset + data.len()) as u64));
        writer
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

#[test]
fn copies_of_an_open_file_have_its_bytes() {
    for mode in BOTH_MODES {
        let mut pool = Pool::mounted_with(&Spec::usual(), mode);
        let tools = [
            "cp mnt/log out",
            "cp mnt/log mnt/in; cat mnt/in > out",
            "tar -SC mnt -c log | tar -xO > out",
            "mv mnt/log out",
        ];
        for (tool, offset) in tools.into_iter().flat_map(|tool| [(tool, 100), (tool, 3 * MIB)]) {
            pool.write("log", 100);
            let (mut expected, more) = (fs::read(pool.file("log")).unwrap(), noise(tool, 50_000));
            let _writer = Writer::start(&pool, "log", offset, &more);
            pool.shell(tool).succeeds();
            expected.resize(offset, 0);
            assert!(fs::read(pool.path("out")).unwrap() == [expected, more].concat(), "{tool}, from {offset}");
        }
    }
}

#[test]
fn seeking_finds_unseen_pages_and_the_holes_around_them() {
    for mode in BOTH_MODES {
        let pool = Pool::mounted_with(&Spec::usual(), mode);
        let (file, mib) = (pool.open("file"), MIB as u64);
        file.set_len(2 * mib).unwrap();
        file.write_all_at(&[1; 4096], mib).unwrap();
        assert_eq!(seek(&file, SeekFrom::Data(0)), Ok(mib));
        file.write_all_at(&[1; 4096], mib + 4096).unwrap();
        assert_eq!(seek(&file, SeekFrom::Hole(mib)), Ok(mib + 8192));
        file.write_all_at(b"end", 5 * mib).unwrap();
        assert_eq!(seek(&file, SeekFrom::Hole(4 * mib)), Ok(4 * mib));
        assert_eq!(seek(&file, SeekFrom::Data(4 * mib)), Ok(5 * mib));
        assert_eq!(seek(&file, SeekFrom::Hole(5 * mib)), Ok(5 * mib + 3));
        assert_eq!(seek(&file, SeekFrom::Data(5 * mib + 3)), Err(Errno::NXIO));
    }
}

#[test]
fn holes_are_whole_blocks() {
    for mode in BOTH_MODES {
        let pool = Pool::mounted_with(&Spec::usual(), mode);
        let file = pool.open("file");
        [100, 5000, 20_000].into_iter().for_each(|offset| file.write_all_at(b"x", offset).unwrap());
        let offsets = [0, 6000, 9000, 17_000];
        assert_eq!(offsets.map(|offset| seek(&file, SeekFrom::Data(offset))), [0, 6000, 16_384, 17_000].map(Ok));
        assert_eq!(offsets.map(|offset| seek(&file, SeekFrom::Hole(offset))), [8192, 8192, 9000, 20_001].map(Ok));
    }
}

#[test]
fn the_block_count_covers_unseen_pages_and_is_exact_once_the_writer_pauses() {
    for mode in BOTH_MODES {
        let pool = Pool::mounted_with(&Spec::usual(), mode);
        let taken_bytes = || fs::metadata(pool.file("file")).unwrap().blocks() as usize * 512;
        pool.open("file");
        // The kernel tells the daemon of a `close` only after the call has returned.
        wait_until("the empty file takes nothing", || taken_bytes() == 0);
        let writer = Writer::start(&pool, "file", 500 * MIB, &noise("file", 2 * MIB));
        wait_until("the count is exact", || {
            let taken_bytes = taken_bytes();
            assert!(taken_bytes >= 2 * MIB);
            taken_bytes == 2 * MIB
        });
        drop(writer);
        pool.shell("cp mnt/file mnt/copy").succeeds();
        assert_eq!(fs::metadata(pool.file("copy")).unwrap().blocks() as usize * 512, 2 * MIB);
    }
}

#[test]
fn the_block_count_of_a_file_in_steady_use_keeps_up_with_a_burst_and_becomes_exact() {
    for mode in BOTH_MODES {
        let pool = Pool::mounted_with(&Spec::usual(), mode);
        let (file, piece) = (pool.open("file"), noise("file", MIB));
        let taken_bytes = || file.metadata().unwrap().blocks() as usize * 512;
        let began = std::time::Instant::now();
        while began.elapsed().as_millis() < 600 {
            file.write_all_at(b"x", 0).unwrap();
        }
        for number in 0..96 {
            file.write_all_at(&piece, (number * MIB) as u64).unwrap();
            assert!(taken_bytes() > number * MIB);
        }
        wait_until("the count is exact", || taken_bytes() == 96 * MIB);
    }
}

#[test]
fn a_hole_before_unseen_pages_is_not_the_end_of_the_file() {
    for mode in BOTH_MODES {
        let pool = Pool::mounted_with(&Spec::usual(), mode);
        let (source, target) = (pool.open("source"), pool.open("target"));
        source.write_all_at(b"end", 8 * MIB as u64).unwrap();
        assert_eq!(rustix::fs::copy_file_range(&source, None, &target, None, 4096), Ok(4096));
    }
}

#[test]
fn a_reader_that_follows_a_new_file_gets_only_what_was_written() {
    let pool = Pool::mounted(&Spec::usual());
    let (mut log, lines) = (File::create(pool.file("log")).unwrap(), 3000);
    let (reader, line) = (File::open(pool.file("log")).unwrap(), [b'x'; 61]);
    std::thread::scope(|threads| {
        let writer = threads.spawn(move || (0..lines).for_each(|_| log.write_all(&line).unwrap()));
        let follow = || {
            let (mut offset, mut piece) = (0, [0; 100]);
            wait_until("all is read", || {
                for _ in 0..20_000 {
                    let len = reader.metadata().and_then(|_| reader.read_at(&mut piece, offset as u64)).unwrap();
                    assert!(piece[..len].iter().all(|&byte| byte == b'x'), "at {offset}");
                    offset += len;
                }
                offset == lines * line.len()
            });
        };
        let other = threads.spawn(follow);
        follow();
        writer.join().and(other.join()).unwrap();
    });
}

#[test]
fn each_append_takes_one_request() {
    let pool = Pool::mounted(&Spec::usual());
    for is_new in [true, false] {
        let mut log = File::options().append(true).create(is_new).open(pool.file("log")).unwrap();
        // The daemon writes little but its answers.
        let before = pool.daemon_figure("io", "syscw");
        (0..1000).for_each(|_| log.write_all(&[1; 64]).unwrap());
        let calls = pool.daemon_figure("io", "syscw") - before;
        assert!((1000..1500).contains(&calls), "{calls} answers");
    }
}

#[test]
fn a_write_removes_a_capability() {
    needs_root();
    let (pool, name) = (Pool::mounted(&Spec::usual()), "security.capability");
    // Of revision 2, with CAP_CHOWN permitted.
    let capability = [0x0200_0000_u32, 1, 0, 0, 0].map(u32::to_le_bytes).concat();
    let grant = || rustix::fs::setxattr(pool.file("file"), name, &capability, XattrFlags::empty()).unwrap();
    for flags in [OFlags::CREATE, OFlags::empty(), OFlags::DIRECT] {
        let file = rustix::fs::open(pool.file("file"), flags | OFlags::WRONLY | OFlags::CLOEXEC, Mode::RWXU).unwrap();
        if flags == OFlags::CREATE {
            grant();
        }
        rustix::io::write(&file, b"code").unwrap();
        assert_eq!(rustix::fs::getxattr(pool.file("file"), name, &mut [0; 64]), Err(Errno::NODATA), "{flags:?}");
        drop(file);
        grant();
    }
}
