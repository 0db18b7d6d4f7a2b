//! What commands add on a terminal: colour and progress.

use std::fs::File;
use std::io::{Read, Write};
use std::process::{Command, Stdio};

use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::termios::{LocalModes, Winsize, tcgetattr, tcsetwinsize};

use crate::harness::*;

/// All that a command draws on a terminal of its own.
fn screen_of(mut command: Command, no_color: &str) -> String {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let screen = openpt(flags).unwrap();
    unlockpt(&screen).unwrap();
    tcsetwinsize(&screen, Winsize { ws_row: 24, ws_col: 120, ws_xpixel: 0, ws_ypixel: 0 }).unwrap();
    let terminal = || ioctl_tiocgptpeer(&screen, flags).unwrap();
    command.env("TERM", "xterm").env("NO_COLOR", no_color).stdin(Stdio::null());
    let mut child = command.stdout(terminal()).stderr(terminal()).spawn().unwrap();
    drop(command);
    let mut drawn = Vec::new();
    // A terminal ends with EIO, once nothing holds its other side.
    File::from(screen).read_to_end(&mut drawn).ok();
    assert!(child.wait().unwrap().success());
    String::from_utf8(drawn).unwrap()
}

/// Types a line at each prompt, and returns whether the command succeeded, and the screen.
fn answer(mut command: Command, lines: &[&str]) -> (bool, String) {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let screen = openpt(flags).unwrap();
    unlockpt(&screen).unwrap();
    let terminal = || ioctl_tiocgptpeer(&screen, flags).unwrap();
    let mut child =
        command.env("TERM", "xterm").stdin(terminal()).stdout(terminal()).stderr(terminal()).spawn().unwrap();
    drop(command);
    let (mut screen, mut drawn) = (File::from(screen), Vec::new());
    for line in lines {
        let start = drawn.len();
        while !drawn[start..].ends_with(b": ") {
            let mut byte = [0];
            screen.read_exact(&mut byte).unwrap();
            drawn.extend(byte);
        }
        wait_until("the echo is off", || !tcgetattr(&screen).unwrap().local_modes.contains(LocalModes::ECHO));
        writeln!(screen, "{line}").unwrap();
    }
    screen.read_to_end(&mut drawn).ok();
    (ending_of(&mut child).success(), String::from_utf8(drawn).unwrap())
}

#[test]
fn a_passphrase_is_asked_for_and_never_shown() {
    let pool = Pool::described(&Spec::usual());
    let init = ["init", "pool.toml", "--encrypt"];
    pool.run(&init).fails_with(&["no terminal"]);
    assert!(answer(pool.command(&init), &["sesame", "sesami"]).1.contains("differ"));
    let (succeeded, screen) = answer(pool.command(&init), &["sesame", "sesame"]);
    assert!(succeeded && !screen.contains("sesame"), "{screen}");
    let status = |typed| answer(pool.command(&["status", "pool.toml"]), &[typed]).1;
    assert!(status("barley").contains("wrong passphrase") && status("sesame").contains("encrypted"));
}

#[test]
fn colour_is_shown_unless_no_color_is_set() {
    let pool = Pool::mounted(&Spec::usual());
    let status = |no_color| screen_of(pool.command(&["status", "pool.toml"]), no_color);
    assert!(status("").contains("\x1b[32mhealthy"));
    assert!(status("1").starts_with("healthy") && !status("1").contains('\x1b'));
}

#[test]
fn long_work_shows_its_rate_and_time_left_on_a_terminal_only() {
    let mut pool = Pool::mounted(&Spec::usual().all("bandwidth", "2 MiB/s"));
    pool.write("file", 16 * MIB);
    pool.sync();
    pool.delete_nodes(&[1]);
    let screen = screen_of(pool.command(&["repair", "pool.toml"]), "1");
    assert!(["repair [", "B/s", " left", "Rebuilt"].iter().all(|words| screen.contains(words)), "{screen:?}");

    pool.delete_nodes(&[1]);
    let piped = pool.run(&["repair", "pool.toml"]);
    assert_eq!((piped.code, piped.stdout.lines().count(), piped.stderr.as_str()), (0, 1, ""));
}

#[test]
fn a_simulation_shows_a_progress_bar_on_a_terminal_only() {
    let pool = Pool::described(&Spec::new(64, MSR));
    let simulate = ["simulate", "pool.toml", "--trials", "10000", "--years", "10", "--seed", "1"];
    let screen = screen_of(pool.command(&simulate), "1");
    assert!(
        ["simulating [", "of 10,000 trials", "Sent by helpers"].iter().all(|words| screen.contains(words)),
        "{screen:?}"
    );
    assert_eq!(pool.run(&simulate).stderr, "");
}
