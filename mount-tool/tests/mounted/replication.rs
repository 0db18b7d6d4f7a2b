//! Differences, streams and a second site, through the commands and the kernel's caches at both ends.

use std::fs::{self, File};
use std::io::Read;
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use serde_json::{Value, json};

use crate::harness::*;
use crate::served::Served;

/// Other nodes and another code than the usual pool has.
fn far_spec() -> Spec {
    Spec::new(3, "code = 'rs'\ntolerate = 1")
}

impl Pool {
    /// Runs a script in which `mendfs` is the program, and `$far` the folder of the other pool.
    fn with_far(&self, far: &Self, script: &str) -> Outcome {
        let script = format!("mendfs() {{ \"$program\" \"$@\"; }}\n{script}");
        run(Command::new("sh")
            .args(["-ec", &script])
            .current_dir(self.path(""))
            .env("program", BINARY)
            .env("far", far.path("")))
    }

    #[track_caller]
    fn assert_mirrored(&self, far: &Self) {
        assert_eq!(snapshot(&far.file("")), snapshot(&self.file("")));
    }

    fn snapshots_named(&self, prefix: &str) -> Vec<String> {
        let listed = self.json(&["snapshot", "list", "pool.toml"]);
        let names = listed.as_array().unwrap().iter().map(|snapshot| snapshot["name"].as_str().unwrap().to_owned());
        names.filter(|name| name.starts_with(prefix)).collect()
    }

    fn replicate_to(&self, far: &Self, flags: &[&str]) -> Outcome {
        self.run(&[&["replicate", "pool.toml", far.path("pool.toml").to_str().unwrap()], flags].concat())
    }
}

fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

fn start_server(command: Command, log: &Path, port: u16) -> Daemon {
    let server = Daemon::spawn(command, log);
    wait_until("the server listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    server
}

#[test]
fn a_stream_keeps_all_that_files_have_and_holds_only_the_change() {
    needs_root();
    ["rsync", "setfacl", "chattr"].into_iter().for_each(needs_program);
    let mut home = Pool::mounted(&Spec::usual().policy("scratch", "code = 'rs'\ntolerate = 1"));
    let far = Pool::described(&far_spec().top("key_file = 'key'"));
    fs::write(far.path("key"), "another key").unwrap();
    let far = far.started();
    home.directory_under("scratch");
    home.write("dir/large", 24 * MIB);
    home.write("scratch/small", 100);
    let dress =
        "cd mnt; ln dir/large link; ln -s dir/large symlink; mkfifo pipe; mknod null c 1 3; truncate -s 1G sparse
        echo end >>sparse; fallocate -l 1M kept; setfacl -m u:7:r kept; setfacl -dm g:8:rx dir; chown 7:8 pipe
        touch -d 1969-07-20 pipe; echo fixed >fixed; chattr +i fixed";
    home.shell(dress).succeeds();
    rustix::fs::setxattr(home.file("link"), "user.note", &noise("note", 5000), rustix::fs::XattrFlags::empty())
        .unwrap();
    home.ok(&["quota", "set", "mnt/scratch", "--bytes", "1GiB"]);
    let first = home.with_far(
        &far,
        r#"mendfs snapshot create pool.toml one; mendfs send pool.toml one | mendfs receive "$far/pool.toml""#,
    );
    assert!(first.stderr.contains("no policy \"scratch\""), "{first:?}");
    first.succeeds();
    let compare = r#"rsync -aHAXnic --delete --exclude sparse mnt/ "$far/mnt/""#;
    assert_eq!(home.with_far(&far, compare).succeeds(), "");

    home.shell(
        "cd mnt; mv dir moved; cp moved/large copy; dd if=/dev/urandom of=copy bs=1M seek=5 count=1 conv=notrunc",
    )
    .succeeds();
    let second = r#"mendfs snapshot create pool.toml two; mendfs send pool.toml two --since one >stream
        mendfs receive "$far/pool.toml" <stream"#;
    home.with_far(&far, second).succeeds();
    assert!(fs::metadata(home.path("stream")).unwrap().len() <= (MIB + MIB / 10) as u64);
    assert_eq!(home.with_far(&far, compare).succeeds(), "");
    let look = "cd mnt; lsattr fixed; stat -c '%n %b %s' sparse kept; tail -c 4 sparse";
    assert_eq!(far.shell(look).succeeds(), home.shell(look).succeeds());
    assert_eq!(far.json(&["quota", "list", "pool.toml"]), home.json(&["quota", "list", "pool.toml"]));
    assert_eq!(far.status()["data_bytes"], home.status()["data_bytes"]);
    let expected = json!([{"change": "added", "path": "copy", "from": null}, {"change": "renamed", "path": "moved", "from": "dir"}]);
    assert_eq!(far.json(&["snapshot", "diff", "pool.toml", "one", "two"]), expected);
}

#[test]
fn the_kernel_at_the_target_follows_a_receive() {
    for mode in BOTH_MODES {
        let (mut home, far) = (Pool::mounted(&Spec::usual()), Pool::mounted_with(&far_spec(), mode));
        for name in ["a/b/changed", "a/b/same", "a/gone", "a/replaced", "a/touched", "cut", "old/inner/file"] {
            home.write(name, 20_000);
        }
        home.replicate_to(&far, &[]).succeeds();
        home.assert_mirrored(&far);
        let (mut same, mut changed) =
            (File::open(far.file("a/b/same")).unwrap(), File::open(far.file("a/b/changed")).unwrap());
        assert!(!far.file("a/b/new").exists());

        home.overwrite("a/b/changed", 5, 10);
        home.overwrite("old/inner/file", 0, 30_000);
        home.truncate("cut", 100);
        home.write("a/b/new", 10);
        home.shell("cd mnt; rm a/gone a/replaced; mkdir a/replaced; chmod 700 a/b; touch a/touched; mv old a/b/moved")
            .succeeds();
        home.replicate_to(&far, &[]).succeeds();
        home.assert_mirrored(&far);
        assert!(!far.file("a/gone").exists() && !far.file("old/inner/file").exists());
        assert_eq!(same.read_to_end(&mut Vec::new()).unwrap(), 20_000);
        assert!(changed.read_to_end(&mut Vec::new()).is_err(), "it might give old pages among new ones");
    }
}

#[test]
fn a_diff_knows_each_kind_of_change_with_or_without_a_mount() {
    let mut pool = Pool::mounted(&Spec::usual());
    ["dir/inner/edited", "dir/saved", "dir/untouched", "gone"].into_iter().for_each(|name| pool.write(name, 10));
    pool.ok(&["snapshot", "create", "pool.toml", "one"]);
    assert_eq!(pool.ok(&["snapshot", "diff", "pool.toml", "one"]), "Nothing has changed.\n");
    pool.shell("cd mnt; echo >>dir/inner/edited; echo >new; mv new dir/saved; mv dir/inner inner; rm gone").succeeds();
    pool.write("new\nline", 1);
    let shown = "modified  dir/saved\nremoved   gone\nrenamed   dir/inner -> inner\nmodified  inner/edited\nadded     new\\nline\n";
    assert_eq!(pool.ok(&["snapshot", "diff", "pool.toml", "one"]), shown);
    pool.ok(&["snapshot", "create", "pool.toml", "two"]);
    pool.shell("mv mnt/inner/edited mnt/later").succeeds();
    assert_eq!(pool.ok(&["snapshot", "diff", "pool.toml", "one", "two"]), shown);
    pool.unmount();
    assert_eq!(pool.ok(&["snapshot", "diff", "pool.toml", "one", "two"]), shown);
    assert_eq!(
        pool.json(&["snapshot", "diff", "pool.toml", "two", "one"])[4],
        json!({"change": "removed", "path": "new\nline", "from": null})
    );
    pool.run(&["snapshot", "diff", "pool.toml", "on"]).fails_with(&["did you mean \"one\""]);
}

#[test]
fn one_path_is_restored_and_nothing_beside_it() {
    let mut pool = Pool::mounted(&Spec::usual());
    ["dir/edited", "dir/same", "dir/sub/gone", "beside"].into_iter().for_each(|name| pool.write(name, 3000));
    pool.ok(&["snapshot", "create", "pool.toml", "one"]);
    pool.shell("cd mnt; echo >>dir/edited; rm -r dir/sub; echo >dir/later; cat dir/* >/dev/null").succeeds();
    pool.overwrite("beside", 0, 10);
    let mut same = File::open(pool.file("dir/same")).unwrap();
    pool.ok(&["snapshot", "restore", "pool.toml", "one", "--path", "/dir/sub/gone"]);
    assert_eq!(pool.shell("cd mnt/dir; echo * sub/*").succeeds(), "edited later same sub sub/gone\n");
    pool.ok(&["snapshot", "restore", "pool.toml", "one", "--path", "dir/"]);
    pool.verify();
    assert!(!pool.file("dir/later").exists());
    assert_eq!(same.read_to_end(&mut Vec::new()).unwrap(), 3000);
    drop(same);
    pool.run(&["snapshot", "restore", "pool.toml", "one", "--path", "dir/later"])
        .fails_with(&["nothing at \"dir/later\""]);
    pool.run(&["snapshot", "restore", "pool.toml", "one", "--path", "../etc"]).fails_with(&["nothing at"]);
    assert_eq!(pool.snapshots_named("before-restore").len(), 2);
    pool.crash_and_mount(&[]);
    pool.verify();
}

#[test]
fn a_broken_stream_is_named_and_resumes_with_no_mount() {
    let (home, far) = (Pool::described(&Spec::usual()), Pool::described(&far_spec()));
    fs::write(home.path("file"), noise("file", 5 * MIB)).unwrap();
    let prepare = r#"mendfs init pool.toml; mendfs init "$far/pool.toml"; mendfs put pool.toml file /file
        mendfs snapshot create pool.toml one; mendfs send pool.toml one >stream"#;
    home.with_far(&far, prepare).succeeds();
    let receive = |input: &str| home.with_far(&far, &format!(r#"{input} | mendfs receive "$far/pool.toml""#));
    receive("cat file").fails_with(&["not a stream"]);
    receive("{ head -c 100000 stream; tail -c +100002 stream; } 2>/dev/null").fails_with(&["damaged"]);
    assert!(far.ok(&["receive", "pool.toml", "--abort"]).contains("Dropped"));
    let cut = receive("head -c 4000000 stream");
    let token = cut.stderr.split("--resume ").nth(1).unwrap().split('`').next().unwrap().to_owned();
    cut.fails_with(&["cut short after 4000000 bytes"]);
    assert_eq!(far.json(&["ls", "pool.toml"]), json!([]));
    assert!(number(&far.status()["receiving_bytes"]) > 2.5 * MIB as f64);

    home.run(&["send", "pool.toml", "one", "--resume", "0-0-0"]).fails_with(&["no token"]);
    receive(&format!("mendfs send pool.toml one --resume {token} | tee rest")).succeeds();
    assert!(fs::metadata(home.path("rest")).unwrap().len() < 5 * MIB as u64 / 2);
    home.with_far(&far, r#"mendfs get "$far/pool.toml" /file copy; cmp file copy"#).succeeds();
    assert_eq!(far.status()["receiving_bytes"], Value::Null);
    home.run(&["replicate", "pool.toml", "pool.toml"]).fails_with(&["this pool itself"]);
    home.run(&["replicate", "pool.toml", "nowhere.toml"]).fails_with(&["there is no pool file"]);
    home.replicate_to(&far, &[]).succeeds();
}

#[test]
fn the_target_is_used_and_its_changes_are_sent_back() {
    let (mut home, mut far) = (Pool::mounted(&Spec::usual()), Pool::mounted(&far_spec()));
    home.write("file", 3 * MIB);
    home.ok(&["snapshot", "create", "pool.toml", "by hand"]);
    // The rate is a ceiling, so only too short a time can fail this.
    let began = Instant::now();
    let sent: Value =
        serde_json::from_str(&home.replicate_to(&far, &["--rate", "4MiB/s", "--json"]).succeeds()).unwrap();
    assert!(began.elapsed().as_secs_f64() > 0.6);
    assert_eq!((&sent["snapshots"][0], sent["snapshots"].as_array().unwrap().len()), (&json!("by hand"), 2));
    assert_near("what was sent", number(&sent["sent_bytes"]), 3.0 * MIB as f64, 0.01);

    home.write("unsent", 10);
    far.write("work", 10);
    home.replicate_to(&far, &[]).fails_with(&["has changed since", "--force"]);
    assert!(home.status()["replication"][0]["error"].as_str().unwrap().contains("has changed since"));
    far.replicate_to(&home, &[]).fails_with(&["has changed since"]);
    assert!(
        number(
            &serde_json::from_str::<Value>(&far.replicate_to(&home, &["--force", "--json"]).succeeds()).unwrap()["sent_bytes"]
        ) < 2000.0
    );
    far.assert_mirrored(&home);
    assert!(home.file(format!(".snapshots/{}/unsent", home.snapshots_named("before-receive")[0])).exists());

    home.write("again", 10);
    far.move_away(&[1]);
    home.move_away(&[2, 3]);
    home.replicate_to(&far, &[]).succeeds();
    far.crash_and_mount(&[]);
    home.assert_mirrored(&far);
    home.replicate_to(&far, &["--forget"]).succeeds();
    assert_eq!(home.status()["replication"], json!([]));
}

#[test]
fn a_schedule_goes_through_sshd_and_warns_when_it_lags() {
    needs_root();
    ["sshd", "ssh", "ssh-keygen"].into_iter().for_each(needs_program);
    let (port, metrics, far) = (free_port(), free_port(), Pool::mounted(&far_spec()));
    // A shell that read this name would leave a file.
    let awkward = far.path("it's \"$(touch ran)\" `touch ran`; x.toml");
    fs::write(&awkward, format!("index = 'pool.index'\n{}", far_spec())).unwrap();
    let keys = format!(
        "replicate_to = {:?}\nreplicate_every = '500ms'\nreplicate_ssh = 'ssh -F ssh_config'\nmetrics = {metrics}
        snapshot_every = '300ms'\nsnapshot_keep = {{ latest = 1, daily = 1 }}",
        format!("ssh://root@127.0.0.1:{port}{}", awkward.display())
    );
    let mut home = Pool::described(&Spec::usual().top(&keys));
    let (folder, programs) = (home.path(""), Path::new(BINARY).parent().unwrap().display());
    let folder = folder.display();
    let server = format!(
        "ListenAddress 127.0.0.1:{port}\nHostKey {folder}host\nAuthorizedKeysFile {folder}user.pub\nStrictModes no
        PasswordAuthentication no\nUsePAM yes\nPidFile none\nSetEnv PATH={programs}:/usr/bin:/bin HOME={folder}\n"
    );
    fs::write(home.path("sshd_config"), server).unwrap();
    let client = "IdentityFile user\nIdentityAgent none\nUserKnownHostsFile known\nStrictHostKeyChecking accept-new\nLogLevel ERROR\n";
    fs::write(home.path("ssh_config"), client).unwrap();
    home.shell("mkdir -p /run/sshd; for key in host user; do ssh-keygen -q -t ed25519 -N '' -f $key; done").succeeds();
    let start_sshd = |home: &Pool| {
        let mut sshd = Command::new(home.shell("command -v sshd").succeeds().trim());
        sshd.args(["-D", "-e", "-f"]).arg(home.path("sshd_config"));
        start_server(sshd, &home.path("log"), port)
    };
    let sshd = start_sshd(&home);
    home = home.started();
    let has_arrived = |name: &str| fs::metadata(far.file(name)).is_ok_and(|file| file.len() == MIB as u64);
    home.write("first", MIB);
    wait_until("the file has arrived", || has_arrived("first"));

    drop(sshd);
    home.write("second", MIB);
    let warning =
        || home.status()["warnings"].as_array().unwrap().iter().find(|it| it["kind"] == "replication-lag").cloned();
    wait_until("the lag is warned of", || {
        warning().is_some_and(|it| it["message"].as_str().unwrap().contains("refused"))
    });
    let mut stream = TcpStream::connect(("127.0.0.1", metrics)).unwrap();
    std::io::Write::write_all(&mut stream, b"GET /metrics HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")
        .unwrap();
    assert!(std::io::read_to_string(stream).unwrap().contains("\nmendfs_replication_lag_seconds{target="));

    let _sshd = start_sshd(&home);
    wait_until("it has caught up", || has_arrived("second") && warning().is_none());
    home.assert_mirrored(&far);
    assert!(home.snapshots_named("replicate").len() <= 3 && home.snapshots_named("auto").len() <= 4);
    assert!(!Path::new("/root/ran").exists() && !home.path("ran").exists());
    home.unmount();
}

#[test]
fn samba_shows_snapshots_as_previous_versions() {
    needs_root();
    ["smbd", "smbclient"].into_iter().for_each(needs_program);
    let (mut pool, port) = (Pool::mounted(&Spec::usual().top("snapshot_every = '1s'")), free_port());
    let shipped = include_str!("../../../config/smb.conf").replace("/mnt/pool", pool.path("mnt").to_str().unwrap());
    let state = pool.path("samba").display().to_string();
    let own = format!(
        "guest ok = yes\n[global]\nsmb ports = {port}\ninterfaces = 127.0.0.1\nbind interfaces only = yes\nmap to guest = bad user
        guest account = root\nlock directory = {state}\ncache directory = {state}\npid directory = {state}
        private dir = {state}\nstate directory = {state}\nncalrpc dir = {state}/rpc\nlog file = {state}/log\n"
    );
    fs::write(pool.path("smb.conf"), shipped + &own).unwrap();
    pool.shell("mkdir samba mnt/share; echo old >mnt/share/file; sync mnt/share/file").succeeds();
    let has_it =
        |name: &String| fs::read(pool.file(format!(".snapshots/{name}/share/file"))).is_ok_and(|data| data == b"old\n");
    wait_until("a snapshot has the file", || pool.snapshots_named("auto").iter().any(has_it));
    let time =
        pool.snapshots_named("auto").into_iter().find(has_it).unwrap().replace(|it: char| !it.is_ascii_digit(), "");
    let version = format!(
        "@GMT-{}.{}.{}-{}.{}.{}",
        &time[..4],
        &time[4..6],
        &time[6..8],
        &time[8..10],
        &time[10..12],
        &time[12..]
    );
    pool.write("share/file", 10);

    let mut smbd = Command::new("smbd");
    smbd.args(["--foreground", "--configfile"]).arg(pool.path("smb.conf"));
    let smbd = start_server(smbd, &pool.path("log"), port);
    let client = |commands: &str| {
        pool.shell(&format!("smbclient -s smb.conf -N -p {port} //127.0.0.1/pool -c '{commands}'")).succeeds()
    };
    assert!(client("allinfo file").contains(&version));
    client(&format!("get {version}/file earlier"));
    assert_eq!(fs::read(pool.path("earlier")).unwrap(), b"old\n");
    smbd.kill_with_children();
}

#[test]
fn streams_reach_a_pool_that_another_machine_has_mounted() {
    let (mut served, mut other) = (Served::mounted(61, &far_spec(), 1..=3), Pool::mounted(&Spec::usual()));
    let pool = &mut served.pool;
    pool.shell("mkdir elsewhere; cp -p pool.toml secret elsewhere").succeeds();
    pool.write("file", 3 * MIB);
    let send = r#"mendfs snapshot create elsewhere/pool.toml one; mendfs send elsewhere/pool.toml one | mendfs receive "$far/pool.toml""#;
    pool.with_far(&other, send).succeeds();
    pool.assert_mirrored(&other);
    other.write("file", 2 * MIB);
    let target = pool.path("elsewhere/pool.toml");
    other.ok(&["replicate", "pool.toml", target.to_str().unwrap()]);
    other.assert_mirrored(pool);
    // The refusal arrives while the stream is still on its way.
    pool.write("work", 1);
    other.write("file", 20 * MIB);
    other.run(&["replicate", "pool.toml", target.to_str().unwrap()]).fails_with(&["has changed since"]);
    assert!(!pool.path("elsewhere/pool.index").exists());
}
