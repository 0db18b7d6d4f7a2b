//! Copies that a fault stops part of the way, which random runs too seldom bring about.

use std::time::Duration;

use mendfs_fs::Inode;

use crate::client::{self, Seen};
use crate::filled::{FILE_BYTES, Filled, create};
use crate::machine::Ailment;
use crate::model::Change;

const RUN_BYTES: usize = 3000;

/// The kernel drops its pages of the target only for the bytes that are reported.
#[tokio::test(start_paused = true)]
async fn a_copy_that_meets_unreadable_data_reports_exactly_what_it_changed() {
    for readable_runs in 0..5 {
        let mut filled = Filled::new().await;
        let (fs, from, to) = (filled.volume.fs(), filled.file, create(&filled.volume, "target").await);
        // Within one policy nothing would be read.
        filled.volume.set_policy(to, "other").await.unwrap();
        fs.write(to, 0, &[1; 2 * RUN_BYTES], true).await.unwrap();
        // Holes and data that is still in memory take turns, and neither needs a node.
        for run in 0..readable_runs {
            let offset = (run * RUN_BYTES) as u64;
            match run % 2 {
                0 => fs.punch_hole(from, offset, RUN_BYTES as u64).await.unwrap(),
                _ => fs.write(from, offset, &[2; RUN_BYTES], true).await.unwrap(),
            }
        }
        let before = Seen::of(fs).await.tree;

        filled.ail(0..6, Ailment::Errors(1.0));
        let copy = Change::Copy { from, from_offset: 0, to, offset: 100, len: FILE_BYTES.into() };
        let outcome = client::apply(fs, &copy).await;
        filled.machine.lock().cure_all();
        assert_eq!(outcome.is_ok(), readable_runs > 0, "{outcome:?}");
        let expected = if outcome.is_ok() { before.after(&copy, Inode(0)).unwrap() } else { before };
        assert!(expected.0[&to].data.0.len() < FILE_BYTES, "the copy was not stopped");

        tokio::time::sleep(Duration::from_secs(10)).await;
        filled.volume.close().await.unwrap();
        filled.mount().await;
        assert_eq!(Seen::of(filled.volume.fs()).await.tree, expected, "{copy:?}");
    }
}
