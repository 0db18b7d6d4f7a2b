//! Stories of encrypted and compressed pools, and of someone who holds the nodes and not the key.

mod keys;
mod views;

use mendfs_cipher::KeyError;
use mendfs_error::Error;
use mendfs_fs::XattrMode;
use mendfs_store::OpenOptions;
use mendfs_stripe::ChunkId;
use mendfs_volume::simulated::Simulated;

use super::filled::{FILE_BYTES, Filled};
use super::machine::{Ailment, Fault};
use super::pools::{FOUR_PLUS_TWO, Pool};

fn encrypted() -> Pool {
    Pool { passphrase: Some("old"), has_background_work: false, ..Pool::new(FOUR_PLUS_TWO) }
}

impl Filled {
    fn stored(&self) -> Vec<(String, Vec<u8>)> {
        let files: Vec<_> = self.machine.lock().drives.iter().flat_map(|drive| drive.files()).collect();
        files.into_iter().map(|(path, file)| (path, file.lock().bytes.clone())).collect()
    }

    async fn refusal_under(&self, passphrase: Option<&'static str>) -> Error {
        Pool { passphrase, ..self.pool.clone() }.open(&self.machine, OpenOptions::default()).await.err().unwrap()
    }

    /// Changes every chunk on a drive, and gives it the checksums to match.
    fn forge(&self, drive: usize) -> u64 {
        let files = self.machine.lock().drives[drive].files();
        let chunks: Vec<_> = files.iter().filter(|(path, _)| path.contains("/chunks-")).collect();
        for (path, file) in &chunks {
            let chunk = ChunkId::parse(path.rsplit('/').next().unwrap()).unwrap();
            self.volume.stripe(chunk.stripe).miscompute(chunk.position.into(), &mut file.lock().bytes);
        }
        chunks.len() as u64
    }
}

#[tokio::test(start_paused = true)]
async fn no_name_or_content_is_on_the_nodes_after_a_crash() {
    for (pool, shows) in [(encrypted(), false), (Pool::new(FOUR_PLUS_TWO), true)] {
        let filled = Filled::of(pool).await;
        let file = filled.put("in the journal", 2000).await.unwrap();
        filled.volume.fs().set_xattr(file, b"user.attribute", b"its value", XattrMode::Either).await.unwrap();
        filled.volume.fs().take_snapshot("a snapshot").await.unwrap();
        filled.strike(Fault::PowerCut);
        let (stored, data) = (filled.stored(), &filled.data.0);
        for secret in [
            &b"\x04file"[..],
            b"in the journal",
            b"user.attribute",
            b"its value",
            b"a snapshot",
            &data[..16],
            &data[9000..9016],
        ] {
            let is_there = stored.iter().any(|(_, bytes)| bytes.windows(secret.len()).any(|window| window == secret));
            assert_eq!(is_there, shows, "{}", secret.escape_ascii());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_wrong_key_or_none_changes_nothing_and_a_plain_pool_takes_none() {
    let filled = Filled::of(encrypted()).await;
    filled.volume.close().await.unwrap();
    let before = filled.stored();
    assert!(matches!(filled.refusal_under(Some("guess")).await, Error::Key(KeyError::Wrong)));
    assert!(matches!(filled.refusal_under(None).await, Error::Key(KeyError::Missing)));
    assert!(filled.stored() == before);
    let plain = Filled::new().await;
    plain.volume.close().await.unwrap();
    assert!(matches!(plain.refusal_under(Some("old")).await, Error::Key(KeyError::NotEncrypted)));
}

#[tokio::test(start_paused = true)]
async fn forged_chunks_are_read_round_and_a_scrub_mends_just_those() {
    for (first_served, drives) in [(None, &[0][..]), (None, &[1, 5]), (Some(0), &[2])] {
        let mut filled = Filled::of(Pool { first_served, ..encrypted() }).await;
        let forged: Vec<_> = drives.iter().map(|&drive| (format!("n{drive}"), filled.forge(drive))).collect();
        filled.verify().await;
        assert_eq!(filled.volume.scrub().await.unwrap().damage_found, forged.into_iter().collect());
        filled.ail([3, 4], Ailment::Unmounted);
        filled.volume.close().await.unwrap();
        filled.mount().await;
        filled.verify().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_forged_shard_of_the_checkpoint_stops_no_mount() {
    let mut filled = Filled::of(encrypted()).await;
    filled.volume.close().await.unwrap();
    let files: Vec<_> = filled.machine.lock().drives.iter().flat_map(|drive| drive.files()).collect();
    for stripe in filled.volume.shards() {
        let (_, file) = files.iter().find(|(path, _)| path.ends_with(&stripe.chunk(0).name().file)).unwrap();
        stripe.miscompute(0, &mut file.lock().bytes);
    }
    filled.mount().await;
    filled.verify().await;
}

#[tokio::test(start_paused = true)]
async fn with_too_many_chunks_forged_a_read_fails() {
    let filled = Filled::of(encrypted()).await;
    assert!((0..3).map(|drive| filled.forge(drive)).all(|chunks| chunks > 0));
    assert!(filled.volume.fs().read(filled.file, 0, FILE_BYTES).await.is_err());
}

#[tokio::test(start_paused = true)]
async fn apply_compresses_stored_data_and_expands_it_again() {
    let mut pool = encrypted();
    pool.tuning.chunk_bytes = 32 << 10;
    let mut filled = Filled::of(pool).await;
    let text = b"to be, or not to be, ".repeat(FILE_BYTES / 20)[..FILE_BYTES].to_vec();
    filled.data.0 = text.into();
    filled.rewrite().await;
    for (compress, least_ratio) in [("zstd", Some(20.0)), ("lz4", Some(10.0)), ("none", None)] {
        filled.pool.compress = compress;
        assert_eq!(filled.volume.apply(filled.pool.file(), false).await.unwrap().move_bytes, FILE_BYTES as u64);
        let ratio = filled.volume.summary().compression_ratio;
        assert!(ratio >= least_ratio && ratio.is_some() == least_ratio.is_some(), "{compress}: {ratio:?}");
        filled.verify().await;
    }
}
