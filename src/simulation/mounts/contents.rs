//! Seeded runs in which mounts take turns to change the bytes of one file, which are compared with a copy in memory.

use std::time::Duration;

use mendfs_clients::protocol::{Change, Fallocate};
use mendfs_fs::AttrChange;
use rand::{Rng, RngExt, SeedableRng};
use tokio::time::sleep;

use super::{Mounts, at, create, read};
use crate::Random;
use crate::machine::Fault;
use crate::pools::{DESIGNS, Pool};
use crate::seeds::check_seeds;

const MOUNTS: usize = 3;
const TURNS: usize = 12;
/// A few stripes, so that writes often replace others that are still buffered.
const FILE_BYTES: usize = 40_000;

fn put(copy: &mut Vec<u8>, offset: usize, data: &[u8]) {
    copy.resize(copy.len().max(offset + data.len()), 0);
    copy[offset..][..data.len()].copy_from_slice(data);
}

async fn run(seed: u64) {
    let mut random = Random::seed_from_u64(seed);
    let drawn = Pool::draw(DESIGNS[seed as usize % 6], &mut random);
    let pool = Pool { client: None, first_served: Some(0), repair_after: "1h", slow_drives: 0, ..drawn };
    let mounts = Mounts::new(seed, pool, MOUNTS).await;
    let (file, mut copy) = (create(mounts.client(0), at("file"), 0).await.unwrap(), Vec::new());
    for _ in 0..TURNS {
        let [writer, reader] = [0; 2].map(|_| mounts.client(random.random_range(0..MOUNTS)));
        let (_open, mut offset) = (writer.open(file).await.unwrap(), 0);
        for _ in 0..random.random_range(1..40) {
            let mut data = vec![0; random.random_range(1..80usize).pow(2)];
            random.fill_bytes(&mut data);
            offset = if random.random() { offset } else { random.random_range(0..FILE_BYTES) };
            let (start, len) = (offset as u64, data.len() as u64);
            match random.random_range(0..40) {
                0 => {
                    let change = Change::SetAttributes(file, with!(AttrChange::default(), size: Some(start)));
                    writer.clone().change(change).await.unwrap();
                    copy.resize(offset, 0);
                }
                1 => {
                    writer.clone().change(Change::Fallocate(file, start, len, Fallocate::Punch)).await.unwrap();
                    copy.iter_mut().skip(offset).take(data.len()).for_each(|byte| *byte = 0);
                }
                2 => {
                    writer.clone().append(file, &data).await.unwrap();
                    copy.extend(data);
                }
                3 => assert!(read(writer, file).await.unwrap() == copy, "the writer reads other bytes"),
                4 => sleep(Duration::from_millis(random.random_range(0..5000))).await,
                5 if random.random() => mounts.hand_over().await,
                5 => {
                    mounts.crash(Fault::PowerCut);
                    mounts.open().await;
                }
                _ => {
                    writer.clone().write(file, start, &data).await.unwrap();
                    put(&mut copy, offset, &data);
                }
            }
            assert_eq!(writer.attributes(file).await.unwrap().attributes.size, copy.len() as u64);
        }
        writer.publish(file).await.unwrap();
        if random.random() {
            mounts.volume().sync().await.unwrap();
        }
        assert!(read(reader, file).await.unwrap() == copy, "the reader reads other bytes");
    }
}

#[test]
fn every_mount_reads_the_bytes_of_the_last_writes() {
    check_seeds(0..12, "--clients", |seed| crate::runtime().block_on(run(seed)));
}
