//! Streams that are broken or make no sense. Each is refused with its cause, and leaves the pool as it was.

use bytes::Bytes;
use mendfs_base::format;
use mendfs_core::replication::SendOptions;
use mendfs_error::{Error, StreamError};
use mendfs_fs::{FileKind, Inode, Limits, NewFile, RenameMode, XattrMode};
use mendfs_meta::Entry;
use mendfs_replica::raw::{Record, Source, decode_stream, encode_stream};
use rand::{RngExt, SeedableRng};

use super::site::{PLAIN, Site};
use crate::pools::{THREE_PLUS_ONE, TWO_PLUS_ONE};
use crate::{Random, workload};

type Pieces = Vec<(Vec<Record>, Bytes)>;

/// A target that has the snapshot `one`, and the stream of the changes since.
struct Scene {
    source: Site,
    target: Site,
    stream: Bytes,
    outer: Inode,
    inner: Inode,
    file: Inode,
}

impl Scene {
    async fn new() -> Self {
        let (source, target) = (Site::of(THREE_PLUS_ONE, 1).await, Site::of(TWO_PLUS_ONE, 2).await);
        let (fs, outer) = (source.fs(), source.make(Inode::ROOT, "outer", FileKind::Directory, &[]).await);
        let inner = source.make(outer, "inner", FileKind::Directory, &[]).await;
        let file = source.make(inner, "file", FileKind::Regular, &[1; 90]).await;
        source.make(outer, "gone", FileKind::Regular, &[2; 20]).await;
        fs.set_quota(outer, with!(Limits::default(), files: Some(100))).await.unwrap();
        target.receive(source.take("one", None).await, PLAIN).await.unwrap();

        let copy = source.make(inner, "copy", FileKind::Regular, &[3; 10]).await;
        fs.copy_range(file, 0, copy, 10, 90).await.unwrap();
        fs.copy_range(copy, 0, copy, 200, 10).await.unwrap();
        fs.punch_hole(file, 10, 10).await.unwrap();
        fs.allocate(file, 8192, 4096, true).await.unwrap();
        fs.set_xattr(file, b"user.a", b"value", XattrMode::Either).await.unwrap();
        fs.set_quota(inner, Limits::default()).await.unwrap();
        fs.unlink(outer, b"gone").await.unwrap();
        fs.rename(outer, b"inner", outer, b"moved", RenameMode::Replace).await.unwrap();
        fs.create(
            outer,
            b"link",
            NewFile { kind: FileKind::Symlink, mode: 0o777, uid: 0, gid: 0, device: 0, target: b"x" },
        )
        .await
        .unwrap();
        Self { stream: source.take("two", Some("one")).await, source, target, outer, inner, file }
    }

    async fn refusal(&self, stream: impl Into<Bytes>) -> StreamError {
        let before = self.target.state().await;
        let Err(Error::Stream(error)) = self.target.receive(stream.into(), PLAIN).await else {
            panic!("it is not refused")
        };
        assert_eq!((self.target.state().await, self.target.snapshots()), (before, vec!["one".to_owned()]), "{error}");
        error
    }

    async fn assert_takes_the_sound_stream(&self) {
        self.target.receive(self.stream.clone(), PLAIN).await.unwrap();
        assert_eq!(self.target.state().await, self.source.state().await);
        self.target.assert_empties().await;
    }
}

fn encoded(pieces: &Pieces) -> Vec<(Vec<u8>, Bytes)> {
    pieces.iter().map(|(records, data)| (records.iter().flat_map(format::encode).collect(), data.clone())).collect()
}

#[tokio::test(start_paused = true)]
async fn every_cut_and_every_flipped_byte_is_named() {
    let scene = Scene::new().await;
    for at in 0..scene.stream.len() {
        let cut = scene.refusal(scene.stream.slice(..at)).await;
        assert!(matches!(cut, StreamError::Cut { bytes, .. } if bytes == at as u64), "{cut}");
        let mut flipped = scene.stream.to_vec();
        flipped[at] ^= 1 << (at % 8);
        let damage = scene.refusal(flipped).await;
        assert!(
            if at < 16 { damage == StreamError::NotAStream } else { matches!(damage, StreamError::Damaged { .. }) },
            "{damage}"
        );
    }
    assert_eq!(
        scene.refusal([&scene.stream[..], b"x"].concat()).await,
        StreamError::Unsound("other bytes follow its end")
    );
    let later = [&format::versioned_preamble(b"mendsend", 4)[..], &scene.stream[16..]].concat();
    assert_eq!(scene.refusal(later).await, StreamError::UnknownVersion(4));
    scene.assert_takes_the_sound_stream().await;
}

#[tokio::test(start_paused = true)]
async fn a_stream_from_another_base_or_out_of_turn_is_refused() {
    let scene = Scene::new().await;
    assert_eq!(scene.refusal(scene.source.take("three", Some("two")).await).await, StreamError::NoBase("two".into()));
    assert_eq!(scene.refusal(scene.source.take("four", None).await).await, StreamError::NotEmpty);
    let again = scene.source.stream(&SendOptions { name: "one".into(), ..Default::default() }).await.unwrap();
    assert_eq!(scene.refusal(again).await, StreamError::AlreadyThere("one".into()));
    // The same name is not the same snapshot.
    let stranger = Site::of(TWO_PLUS_ONE, 3).await;
    stranger.take("one", None).await;
    assert_eq!(scene.refusal(stranger.take("two", Some("one")).await).await, StreamError::NoBase("one".into()));
    scene.assert_takes_the_sound_stream().await;
}

#[tokio::test(start_paused = true)]
async fn what_no_pool_could_have_sent_is_refused() {
    let scene @ Scene { outer, inner, file, .. } = Scene::new().await;
    let sound = decode_stream(scene.stream.clone()).await.unwrap();
    let entry = |dir, name: &'static [u8], replaces, inode: Option<Inode>| Record::Entry {
        dir,
        name: name.into(),
        replaces,
        entry: inode.map(|inode| Entry { inode, cookie: 9 }),
    };
    let state = sound[1].0.iter().find_map(|record| match record {
        Record::File { inode, state, .. } if *inode == file => Some(state.clone()),
        _ => None,
    });
    let about_file = |is_new| Record::File {
        inode: file,
        is_new,
        state: mendfs_meta::edits::FileState { quota: None, ..state.clone().unwrap() },
        target: Bytes::new(),
    };
    let content = |end, source| vec![about_file(false), Record::Content { start: 0, end, source }];
    let quota = |quota, outer| Record::Quota { quota, dir: None, outer: Some(outer), limits: Limits::default() };
    let cases = [
        (vec![entry(outer, b"..", false, Some(file))], "a name that no file"),
        (vec![entry(outer, b"../../etc", false, Some(file))], "a name that no file"),
        (vec![entry(outer, b"x", false, Some(file.in_snapshot(1)))], "out of range"),
        (vec![entry(outer, b"x", false, Some(Inode(9)))], "not there"),
        (vec![entry(outer, b"x", false, Some(Inode::ROOT))], "second name"),
        (vec![entry(Inode::ROOT, b"x", false, Some(inner))], "second name"),
        (vec![entry(file, b"x", false, Some(file))], "another kind"),
        (vec![entry(outer, b"gone", false, Some(file))], "taken"),
        (vec![entry(outer, b"inner", true, None)], "not empty"),
        (vec![entry(Inode::ROOT, b"outer", true, None), entry(inner, b"x", false, Some(outer))], "inside itself"),
        (vec![entry(inner, b"x", false, Some(file)), entry(outer, b"x", false, Some(file))], "out of order"),
        (vec![about_file(true)], "there already"),
        (vec![quota(8, 9), quota(9, 8)], "inside itself"),
        (content(1 << 40, Source::Hole), "beyond the end"),
        (content(1 << 40, Source::Data), "as long as its records"),
        (content(50, Source::Earlier { inode: file, start: 1 }), "not there"),
        (content(50, Source::Base { inode: file, start: 60 }), "not there"),
        (content(50, Source::Earlier { inode: Inode(0), start: 0 }), "out of range"),
    ];
    for (records, cause) in cases {
        let pieces = vec![sound[0].clone(), ([&records[..], &[Record::End]].concat(), Bytes::new())];
        let error = scene.refusal(encode_stream(&encoded(&pieces))).await;
        assert!(matches!(error, StreamError::Unsound(problem) if problem.contains(cause)), "{records:?}: {error}");
        assert_eq!(scene.target.volume.summary().receiving_bytes, None);
    }
    let endless = vec![encoded(&sound)[0].clone(), (vec![0; 1 << 20], Bytes::new())];
    assert_eq!(scene.refusal(encode_stream(&endless)).await, StreamError::Unsound("it has a piece that is too long"));
    scene.assert_takes_the_sound_stream().await;
}

/// The checksums are right, so the edits themselves are tried. A tree that is taken must hold together.
#[tokio::test(start_paused = true)]
async fn mangled_records_are_refused_or_give_a_sound_tree() {
    let (scene, mut random) = (Scene::new().await, Random::seed_from_u64(1));
    let (sound, mut taken) = (decode_stream(scene.stream.clone()).await.unwrap(), 0);
    let before = scene.target.state().await;
    for _ in 0..600 {
        let mut pieces = sound.clone();
        let at = random.random_range(0..pieces[1].0.len());
        // Times are most of the bytes, and any will do.
        let mut record = format::encode(&pieces[1].0[at]);
        let byte = random.random_range(0..record.len());
        let byte = workload::pick(&mut random, &[byte, byte % 4, record.len() - 1 - byte % 4]);
        record[byte] = random.random_range(0..14);
        match postcard::from_bytes(&record) {
            Ok(Record::File { state, .. }) if state.size > 1 << 20 => continue,
            Ok(mangled) => pieces[1].0[at] = mangled,
            Err(_) => drop(pieces[1].0.remove(at)),
        }
        match scene.target.receive(encode_stream(&encoded(&pieces)).into(), PLAIN).await {
            Err(error) => assert!(matches!(error, Error::Stream(_)), "{error}"),
            Ok(_) => {
                taken += 1;
                let shown =
                    crate::client::Seen::under(scene.target.fs(), scene.target.fs().attributes(Inode::ROOT).unwrap())
                        .await;
                assert_eq!(shown.tree.0.len() as u64, scene.target.fs().file_count());
                scene.target.fs().quotas().await.unwrap();
                let kept = scene.target.fs().restore_snapshot("one").await.unwrap();
                for name in ["two", &kept] {
                    scene.target.fs().delete_snapshot(name).await.unwrap();
                }
            }
        }
        scene.target.volume.replication().abort().await.unwrap();
        assert_eq!(scene.target.state().await, before);
    }
    assert!((50..550).contains(&taken), "{taken} were taken");
    scene.assert_takes_the_sound_stream().await;
}
