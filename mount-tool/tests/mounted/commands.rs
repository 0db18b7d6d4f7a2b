//! What commands print, and how they refuse bad input.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

use crate::harness::*;

#[test]
fn the_demo_heals_verifies_and_cleans_up() {
    let pool = Pool::described(&Spec::usual());
    let told = pool.ok(&["demo", "kept", "--keep"]);
    let ratios = told.lines().find(|line| line.contains("read for each byte rebuilt")).unwrap();
    let ratios: Vec<f64> = ratios.split_whitespace().filter_map(|word| word.parse().ok()).collect();
    assert_near("msr's ratio", ratios[0], 2.5, 0.05);
    assert_near("Reed-Solomon's ratio", ratios[1], 4.0, 0.05);
    assert!(told.contains("every byte matches"), "{told}");
    assert_eq!((is_mounted(&pool.path("kept/msr/mnt")), told.contains("`mendfs put`")), (has_fuse(), !has_fuse()));
    pool.ok(&["get", "kept/msr/pool.toml", "mendfs", "copy"]);
    assert!(fs::read(pool.path("copy")).unwrap() == fs::read(BINARY).unwrap());
    assert!(!is_mounted(&pool.path("kept/rs/mnt")));
    pool.run(&["demo", "kept"]).fails_with(&["not empty"]);
}

#[test]
fn wrong_usage_exits_2() {
    let pool = Pool::described(&Spec::usual());
    for arguments in [&[][..], &["mend"], &["status"], &["hot", "name"], &["mount", "pool.toml", "mnt", "-o", "fast"]] {
        assert_eq!(run(Command::new(BINARY).args(arguments).current_dir(pool.path(""))).code, 2, "{arguments:?}");
    }
}

#[test]
fn a_wrong_pool_file_gets_one_line_and_nothing_is_made() {
    let wrong = [
        (Spec::usual().node(1, "storage_cots = 2"), &["storage_cots", "storage_cost", "6"][..]),
        (Spec::usual().node(2, "egress_cost = 0"), &["egress_cost"]),
        (Spec::usual().node(2, "storage_cost = nan"), &["storage_cost"]),
        (Spec::usual().node(2, "link_cost = { n9 = 3 }"), &["link_cost", "n9"]),
        (Spec::new(3, "code = 'rs'\ntolerate = 3"), &["tolerate"]),
        (Spec::new(6, "code = 'broadcast'\ntolerate = 2\nhelpers = 9\nbatch = 2"), &["helpers"]),
    ];
    for (spec, words) in wrong {
        let pool = Pool::described(&spec);
        pool.run(&["plan", "pool.toml", "--json"]).fails_with(words);
        pool.run(&["init", "pool.toml"]).fails_with(words);
        assert!(!pool.path("nodes").exists() && !pool.path("pool.index").exists());
    }
}

#[test]
fn mounting_a_pool_that_was_never_made_points_to_init() {
    Pool::described(&Spec::usual()).run(&["mount", "pool.toml", "mnt"]).fails_with(&["init"]);
}

#[test]
fn init_leaves_other_files_and_existing_pools_alone() {
    let pool = Pool::described(&Spec::usual());
    pool.run(&["ls", "pool.toml"]).fails_with(&["init"]);
    fs::create_dir_all(pool.node(4).join("lost+found")).unwrap();
    fs::write(pool.node(4).join("thesis"), "years of work").unwrap();
    for next_step in [Some("thesis"), None] {
        let before = snapshot(&pool.path("nodes"));
        pool.run(&["init", "pool.toml"]).fails_with(&[]);
        assert_eq!(snapshot(&pool.path("nodes")), before);
        if let Some(name) = next_step {
            fs::remove_file(pool.node(4).join(name)).unwrap();
            let made = pool.run(&["init", "pool.toml"]);
            assert_eq!((made.code, made.stderr.matches("warning").count()), (0, 1), "{made:?}");
        }
    }
}

#[test]
fn wrong_paths_and_names_get_one_line() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.write("file", 10);
    let wrong: [(&[&str], &str); 9] = [
        (&["status", "absent.toml"], "absent.toml"),
        (&["mount", "pool.toml", "absent"], "absent"),
        (&["mount", "pool.toml", "pool.toml"], "not a directory"),
        (&["mount", "pool.toml", "nodes/n1"], "n1"),
        (&["where", "pool.toml"], "not in a mounted pool"),
        (&["where", "mnt/two\nlines"], r"two\nlines"),
        (&["policy", "set", "mnt/file", "absent"], "absent"),
        (&["plan", "pool.toml", "--policy", "absent"], "absent"),
        (&["node", "drain", "pool.toml", "n9"], "n9"),
    ];
    for (arguments, word) in wrong {
        pool.run(arguments).fails_with(&[word]);
    }
    pool.verify();
}

#[test]
fn a_machine_with_no_fuse_device_is_told_what_to_do() {
    needs_root();
    let pool = Pool::described(&Spec::usual());
    pool.ok(&["init", "pool.toml"]);
    // The temporary folder may itself lie under /dev.
    let script = r#"mount -t tmpfs none /dev && mkdir -p "$PWD" && mount --no-canonicalize --bind . "$PWD" &&
        exec "$0" mount pool.toml mnt --foreground"#;
    let mut hidden = Command::new("unshare");
    run(hidden.args(["--mount", "sh", "-c", script, BINARY]).current_dir(pool.path("")))
        .fails_with(&["/dev/fuse", "modprobe"]);
}

#[test]
fn commands_work_on_an_unmounted_pool() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.fill();
    pool.unmount();
    pool.delete_nodes(&[2]);
    pool.assert_state("degraded", 1);
    assert!(!pool.node(2).exists());
    assert!(pool.ok(&["repair", "pool.toml"]).contains("Rebuilt"));
    assert!(pool.ok(&["scrub", "pool.toml"]).contains("Verified"));
    pool.sync();
    pool.assert_state("healthy", 2);
    assert!(number(&pool.json(&["traffic", "pool.toml", "--reset"])["rebuilt_bytes"]) > 2.0 * MIB as f64);
    assert_eq!(pool.traffic()["rebuilt_bytes"], 0);
    pool.mount();
    pool.assert_survives(&[1, 3]);
}

#[test]
fn tables_are_plain_text_in_human_units_off_a_terminal() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.fill();
    pool.lose_and_repair(&[3]);
    let views: [(&[&str], &str); 5] = [
        (&["status", "pool.toml"], "healthy: survives the loss of any 2 nodes"),
        (&["traffic", "pool.toml"], "MiB"),
        (&["where", "mnt/large"], "msr 4+2"),
        (&["plan", "pool.toml"], "REED-SOLOMON"),
        (&["plan", "pool.toml", "--compare"], "msr"),
    ];
    for (arguments, words) in views {
        let outcome = pool.run(arguments);
        assert!(outcome.stdout.contains(words) && !outcome.stdout.contains('\x1b'), "{outcome:?}");
        assert_eq!((outcome.code, outcome.stderr.as_str()), (0, ""));
    }
}

#[test]
fn lost_paths_are_shown_as_text() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.write(OsStr::from_bytes(b"\x1b[2J\n\xff"), MIB);
    pool.sync();
    (1..=3).flat_map(|node| pool.chunks(node)).for_each(|(chunk, _)| fs::remove_file(chunk).unwrap());
    let outcome = pool.run(&["scrub", "pool.toml"]);
    assert!(outcome.code == 1 && outcome.stdout.contains(r"\u{1b}[2J\n\xff"), "{outcome:?}");
    let fields: serde_json::Value = serde_json::from_str(&pool.run(&["repair", "pool.toml", "--json"]).stdout).unwrap();
    assert!(fields["lost_paths"][0].as_str().unwrap().ends_with(r"\u{1b}[2J\n\xff"));
}

#[test]
fn plan_touches_nothing_and_minds_no_closed_pipe() {
    let pool = Pool::described(&Spec::usual());
    let before = snapshot(&pool.path(""));
    let plan = pool.json(&["plan", "pool.toml"]);
    assert_near("the space for a byte", total(&plan["allocation"]), 1.5, 1e-9);
    assert_near("a repair's download", total(&plan["repair"]["n1"]["download"]), 0.625, 1e-9);
    assert_eq!(snapshot(&pool.path("")), before);

    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = pool.command(&["plan", "pool.toml"]).stdout(writer).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}
