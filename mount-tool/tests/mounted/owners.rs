//! Root's commands on a pool that belongs to another user.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::harness::*;

/// An unmounted pool with data, all of it nobody's.
fn users_pool() -> Pool {
    needs_root();
    let mut pool = Pool::mounted(&Spec::usual());
    pool.write("file", 5 * MIB);
    pool.unmount();
    pool.shell(&format!("cp {BINARY} mendfs; chown -R {NOBODY}:{NOBODY} .")).succeeds();
    pool
}

#[track_caller]
fn assert_still_the_users(pool: &Pool) {
    assert_eq!(pool.shell(&format!("find nodes pool.index ! -uid {NOBODY}")).succeeds(), "");
    pool.shell_as_nobody("./mendfs scrub pool.toml; ./mendfs status pool.toml").succeeds();
}

#[test]
fn roots_commands_leave_everything_the_users() {
    let pool = users_pool();
    for command in ["status", "scrub", "sync", "apply"] {
        pool.delete_index();
        pool.ok(&[command, "pool.toml"]);
        assert_still_the_users(&pool);
    }
    pool.delete_nodes(&[1]);
    pool.ok(&["repair", "pool.toml"]);
    pool.ok(&["report", "pool.toml", "--html", "page.html"]);
    assert_still_the_users(&pool);
    assert_eq!(fs::metadata(pool.path("page.html")).unwrap().uid(), 0);
}

#[test]
fn roots_mount_leaves_everything_the_users_even_where_they_may_not_go() {
    let pool = users_pool();
    pool.shell("mkdir -m 700 private; mkdir private/mnt").succeeds();
    pool.ok(&["mount", "pool.toml", "private/mnt"]);
    pool.shell("cp private/mnt/file private/mnt/copy").succeeds();
    pool.sync();
    pool.shell_as_nobody("./mendfs status pool.toml").succeeds();
    pool.shell_as_nobody("./mendfs scrub pool.toml").fails_with(&["daemon's user"]);
    pool.ok(&["unmount", "private/mnt"]);
    assert_still_the_users(&pool);
}

#[test]
fn root_still_uses_a_pool_that_its_owner_cannot() {
    let mut pool = users_pool();
    pool.shell("chown 0 nodes; chmod 700 nodes").succeeds();
    pool.shell_as_nobody("./mendfs status pool.toml").fails_with(&["ermission"]);
    pool.mount();
    pool.verify();
}
