//! Ordinary programs that run out of space: they say so, what they leave is true, and they can take the copy up again.

use std::fs;
use std::os::unix::fs::FileExt;

use rustix::fs::Advice;

use crate::harness::*;

/// Each copies `source` into `mnt/dir`, and then resumes.
const COPIES: [(&str, &str); 4] = [
    (
        "cp source/* mnt/dir",
        "for f in source/*; do t=mnt/dir/${f#*/}; touch $t; tail -c +$(($(stat -c %s $t) + 1)) $f >> $t; done",
    ),
    ("tar -cC source . | tar -xC mnt/dir", "tar -cC source . | tar -xC mnt/dir"),
    ("dd if=source/large of=mnt/dir/large bs=5000", "cp source/* mnt/dir"),
    ("dd if=source/large of=mnt/dir/large bs=3M oflag=direct", "cp source/* mnt/dir"),
];

fn assert_copies_resume(pool: &mut Pool, complaint: &str, set_space: impl Fn(&Pool, bool)) {
    fs::create_dir(pool.path("source")).unwrap();
    let mut sources: Vec<_> = (0..40).map(|number| (format!("small-{number}"), 3000 * number)).collect();
    sources.push(("large".into(), 5 * MIB + 77));
    sources.iter().for_each(|(name, len)| fs::write(pool.path("source").join(name), noise(name, *len)).unwrap());
    let copies = |pool: &Pool| -> Vec<_> {
        sources.iter().map(|(name, _)| fs::read(pool.file("dir").join(name)).unwrap_or_default()).collect()
    };
    for (first, again) in COPIES {
        pool.shell("mkdir -p mnt/dir; rm -f mnt/dir/*").succeeds();
        set_space(pool, false);
        let (outcome, shown) = (pool.shell(first), copies(pool));
        assert!(outcome.code != 0 && outcome.stderr.contains(complaint), "{first}: {outcome:?}");
        assert!(sources.iter().zip(&shown).all(|((name, len), copy)| noise(name, *len).starts_with(copy)), "{first}");
        pool.remount();
        assert!(copies(pool) == shown, "{first}");
        set_space(pool, true);
        pool.shell(again).succeeds();
        pool.remount();
        pool.shell("diff -r source mnt/dir").succeeds();
    }
}

#[test]
fn a_refused_write_shows_through_no_open_descriptor() {
    let pool = Pool::mounted(&Spec::new(3, "code = 'rs'\ntolerate = 1"));
    let (file, mut content) = (pool.open("file"), noise("file", 10_000));
    file.write_all_at(&content, 0).and_then(|()| file.set_len(20_000)).unwrap();
    content.resize(20_000, 0);
    pool.ok(&["quota", "set", "mnt", "--bytes", "10000"]);
    let read = || {
        let mut found = vec![0; MIB];
        let len = file.read_at(&mut found, 0).unwrap();
        found[..len].to_vec()
    };
    let writes = [(0, 400_000), (0, 12_000), (9000, 2000), (15_000, 10), (20_000, 10), (20_480, 10), (20_480, 8192)];
    for ((offset, len), is_cached) in writes.into_iter().flat_map(|write| [(write, true), (write, false)]) {
        if !is_cached {
            rustix::fs::fadvise(&file, 0, None, Advice::DontNeed).unwrap();
        }
        assert!(file.write_at(&vec![1; len], offset).is_err(), "{len} bytes at {offset}");
        assert!(read() == content, "{len} bytes at {offset}");
    }
    pool.ok(&["quota", "remove", "mnt"]);
    file.write_all_at(&[0], 39_999).unwrap();
    content.resize(40_000, 0);
    assert!(read() == content);
}

#[test]
fn a_copy_that_meets_a_quota_is_a_true_beginning() {
    assert_copies_resume(&mut Pool::mounted(&Spec::new(3, "code = 'rs'\ntolerate = 1")), "quota", |pool, has_space| {
        pool.ok(&["quota", "set", "mnt/dir", "--bytes", if has_space { "1GiB" } else { "1500KiB" }]);
    });
}

#[test]
fn a_copy_that_fills_the_pool_is_a_true_beginning() {
    let mut pool = Pool::mounted(&Spec::new(3, "code = 'rs'\ntolerate = 1").all("capacity", "20 MiB"));
    assert_copies_resume(&mut pool, "No space", |pool, has_space| {
        let hog = "cat /dev/urandom > mnt/hog || truncate -s -2M mnt/hog";
        pool.shell(if has_space { "rm mnt/hog" } else { hog }).succeeds();
        pool.sync();
    });
}
