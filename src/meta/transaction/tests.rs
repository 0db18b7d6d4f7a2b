use std::collections::BTreeMap;

use mendfs_base::file::{FileKind, Limits, NewFile, Timestamp};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::keys::LONG_VALUE_PIECE_BYTES;
use crate::{Catalog, Checkpoint, Entry, InodeRecord};

fn catalog() -> Catalog {
    Catalog::open::<Box<dyn std::error::Error>>(
        Index::new(Checkpoint::default()),
        |_| true,
        &mut BTreeMap::new(),
        false,
    )
    .unwrap()
}

fn record(kind: FileKind) -> InodeRecord {
    InodeRecord::new(&NewFile { kind, mode: 0, uid: 0, gid: 0, device: 0, target: &[] }, Timestamp(0))
}

/// Takes the published rows one layer further down, or two.
fn age(catalog: &Catalog, random: &mut StdRng) {
    match random.random_range(0..10) {
        0 => catalog.begin().cut(|_| true).unwrap(),
        1 => catalog.apply_committed(&catalog.cut_changes(Changes::new())).unwrap(),
        _ => {}
    }
}

#[test]
fn the_layers_read_as_one_map_and_a_reader_sees_only_what_is_published() {
    let (mut random, catalog, mut model) = (StdRng::seed_from_u64(1), catalog(), BTreeMap::new());
    for step in 0..3000 {
        let (dir, cookie) = (Inode(random.random_range(1..4)), random.random_range(250..270));
        let check = |seen: &Transaction, model: &BTreeMap<(Inode, u64), Inode>| {
            let found =
                seen.directories().listing(dir, cookie).map(Result::unwrap).map(|listed| (listed.cookie, listed.inode));
            assert!(found.eq(model.range((dir, cookie)..(dir, u64::MAX)).map(|(key, inode)| (key.1, *inode))));
        };
        let (mut change, mut next, entry) = (catalog.begin(), model.clone(), Entry { inode: Inode(step), cookie });
        if random.random() {
            change.directories_mut().remove(dir, &cookie.to_le_bytes(), entry);
            next.remove(&(dir, cookie));
        } else {
            change.directories_mut().insert(dir, &cookie.to_le_bytes(), entry);
            next.insert((dir, cookie), entry.inode);
        }
        check(&change, &next);
        check(&catalog.read(), &model);
        if random.random_ratio(4, 5) {
            change.publish();
            model = next;
        }
        drop(change);
        age(&catalog, &mut random);
        check(&catalog.read(), &model);
    }
}

#[test]
fn the_extent_map_and_its_totals_follow_a_map_of_single_bytes() {
    let (mut random, catalog) = (StdRng::seed_from_u64(2), catalog());
    let (mut change, mut root) = (catalog.begin(), record(FileKind::Directory));
    change.files_mut().create_root(&root);
    change.quotas_mut().limit(Inode::ROOT, &mut root, Limits::default()).unwrap();
    let quota = root.own_quota;
    let files = [(); 2].map(|()| change.files_mut().allocate(quota).unwrap());
    files.iter().for_each(|&file| change.files_mut().put(file, &InodeRecord { quota, ..record(FileKind::Regular) }));
    change.publish();
    drop(change);

    let (mut model, mut filled) = (BTreeMap::<(Inode, u64), (StripeId, u32)>::new(), [0; 3]);
    for _ in 0..600 {
        let (inode, start, len) =
            (files[random.random_range(0..2)], random.random_range(0..60), random.random_range(1..20));
        let (stripe, mut change) = (StripeId(random.random_range(0..3)), catalog.begin());
        let (mut file, range, offset) =
            (change.files().known(inode).unwrap(), start..start + len, filled[stripe.0 as usize]);
        let place = |at: u64| ((inode, at), (stripe, offset + (at - start) as u32));
        match random.random_range(0..4) {
            0 => {
                change.extents_mut().clear(inode, &mut file, range.clone()).unwrap();
                model.retain(|&(own, at), _| own != inode || !range.contains(&at));
            }
            1 => {
                for part in change.extents().parts(inode, range.clone(), usize::MAX).unwrap() {
                    change.extents_mut().repoint(part, stripe, offset + (part.start - start) as u32, 0).unwrap();
                    model.extend(part.in_file().map(place));
                }
            }
            _ => {
                change
                    .extents_mut()
                    .write(&mut file, Extent { inode, start, len: len as u32, stripe, offset, life: Life::default() })
                    .unwrap();
                model.extend(range.map(place));
            }
        }
        filled[stripe.0 as usize] += len as u32;
        change.files_mut().put(inode, &file);
        change.publish();
        drop(change);
        age(&catalog, &mut random);

        let seen = catalog.read();
        let bytes = |extents: Vec<Extent>| -> BTreeMap<_, _> {
            let places = |e: Extent| e.in_file().zip(e.offset..).map(move |(at, to)| ((e.inode, at), (e.stripe, to)));
            extents.into_iter().flat_map(places).collect()
        };
        assert_eq!(
            bytes(
                files.iter().flat_map(|&file| seen.extents().parts(file, 0..u64::MAX, usize::MAX).unwrap()).collect()
            ),
            model
        );
        assert_eq!(
            bytes((0..3).flat_map(|id| seen.users().of(StripeId(id), None).map(Result::unwrap)).collect()),
            model
        );
        assert_eq!(
            seen.stripes().live(stripe).unwrap() as usize,
            model.values().filter(|(own, _)| *own == stripe).count()
        );
        assert_eq!(
            seen.files().known(inode).unwrap().data_bytes as usize,
            model.keys().filter(|key| key.0 == inode).count()
        );
        assert_eq!([seen.live_bytes(), seen.quotas().chain(quota).unwrap()[0].1.bytes], [model.len() as u64; 2]);
    }
}

#[test]
fn nothing_is_committed_that_points_into_an_unknown_stripe() {
    let catalog = catalog();
    let mut change = catalog.begin();
    let extent = Extent { inode: Inode(3), start: 0, len: 1, stripe: StripeId(1), offset: 0, life: Life::default() };
    change.extents_mut().write(&mut record(FileKind::Regular), extent).unwrap();
    change.publish();
    assert!(matches!(change.cut(|_| false), Err(IndexError::Inconsistent { .. })));
    assert!(change.cut(|_| true).is_err(), "and nothing after it");
}

#[test]
fn a_long_value_replaces_a_longer_one() {
    let catalog = catalog();
    let mut change = catalog.begin();
    for len in [3 * LONG_VALUE_PIECE_BYTES + 1, 2 * LONG_VALUE_PIECE_BYTES, LONG_VALUE_PIECE_BYTES - 1, 0] {
        change.files_mut().put_xattr(Inode(2), b"name", &vec![len as u8; len]).unwrap();
        assert_eq!(change.files().xattr(Inode(2), b"name").unwrap(), Some(vec![len as u8; len]));
    }
    change.files_mut().delete_xattr(Inode(2), b"name").unwrap();
    assert_eq!(change.all::<crate::records::XattrKey>(None).count(), 0);
}

#[test]
fn a_row_that_came_and_went_between_two_cuts_leaves_no_deletion() {
    let (mut random, catalog, mut model) = (StdRng::seed_from_u64(3), catalog(), [false; 3]);
    let set = |number: usize, is_there: bool| {
        let (mut change, inode) = (catalog.begin(), Inode(number as u64 + 1));
        if is_there {
            change.orphans_mut().add(inode)
        } else {
            change.orphans_mut().remove(inode)
        }
        change.publish();
    };
    [true, false].into_iter().for_each(|is_there| set(0, is_there));
    assert_eq!(catalog.read().backlog(), (0, 0));

    for _ in 0..2000 {
        let number = random.random_range(0..model.len());
        model[number] = random.random();
        set(number, model[number]);
        age(&catalog, &mut random);
        let found = catalog.read().orphans().starting_at(Inode(0)).map(Result::unwrap).collect::<Vec<_>>();
        assert_eq!(found, (1..=3).filter(|&number| model[number as usize - 1]).map(Inode).collect::<Vec<_>>());
    }
}
