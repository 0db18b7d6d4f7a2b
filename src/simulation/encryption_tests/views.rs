//! One node offers a view that the pool never published.

use mendfs_cipher::{Cipher, KeyError, Lock};
use mendfs_core::report::{Health, NodeState};
use mendfs_error::Error;
use mendfs_membership::{Offer, View, ViewId};
use mendfs_node::disk::Kind;
use mendfs_planner::config::Passphrase;
use mendfs_store::OpenOptions;
use mendfs_volume::Volume;
use mendfs_volume::simulated::Simulated;

use super::encrypted;
use crate::files::Entry;
use crate::filled::Filled;
use crate::machine::{Ailment, Fault};
use crate::pools::{FOUR_PLUS_TWO, MIRROR, Pool, TWO_PLUS_ONE};

const LATER_BYTES: usize = 9000;

impl Filled {
    fn view_files(&self, drive: usize) -> Vec<(String, Entry)> {
        let files = self.machine.lock().drives[drive].files();
        files.into_iter().filter(|(path, _)| path.ends_with("/view") || path.ends_with("/proposal")).collect()
    }

    pub(super) fn view(&self, drive: usize) -> View {
        let (_, file) = self.view_files(drive).into_iter().find(|(path, _)| path.ends_with("/view")).unwrap();
        Offer::decode(&file.lock().bytes).unwrap().view
    }

    pub(super) fn locks(&self, drive: usize) -> Vec<Option<Lock>> {
        self.view_files(drive).iter().map(|(_, file)| Offer::decode(&file.lock().bytes).unwrap().view.lock).collect()
    }

    /// Puts a file among a node's metadata.
    pub(super) fn plant(&self, drive: usize, name: &str, bytes: &[u8]) {
        let (root, files) = {
            let drive = &self.machine.lock().drives[drive];
            (drive.root.clone(), drive.files())
        };
        let home = files.iter().find_map(|(path, _)| path.strip_suffix("/ballast-0")).unwrap();
        let home = home.rsplit('/').next().unwrap();
        let folder = ["node", home, "meta"].iter().fold(root, |folder, name| folder.child(name).unwrap());
        let file = Entry::new(Kind::File);
        file.lock().write(0, bytes);
        folder.lock().bind(name.as_ref(), Some(file.clone()));
        [file, folder].iter().for_each(|entry| entry.lock().sync());
    }

    /// As current and as proposed, with the right checksum and no key.
    fn offer(&self, drive: usize, view: &View) {
        for name in [View::name(), View::proposal_name()] {
            self.plant(drive, &name.file, &view.encode(&name, &None));
        }
    }

    /// Gives a closed pool the views that format 2 would have left.
    fn unmigrate(&self) {
        (0..self.pool.drives()).for_each(|drive| self.offer(drive, &legacy(self.view(drive))));
    }

    /// A closed pool with a file called "later", and its view from before that file.
    async fn with_a_past(pool: Pool) -> (Self, View) {
        let filled = Self::of(pool).await;
        let earlier = filled.view(0);
        filled.put("later", LATER_BYTES).await.unwrap();
        filled.volume.close().await.unwrap();
        (filled, earlier)
    }

    async fn verify_both(&self) {
        self.verify().await;
        assert!(self.has("later", LATER_BYTES).await);
    }

    /// Mounts, and expects that n0 is reported, has cost nothing, and holds the true view again.
    async fn outlive_forgery(&mut self, what: &str) {
        let mounted = self.pool.open(&self.machine, OpenOptions::default()).await;
        self.volume = mounted.unwrap_or_else(|error| panic!("{what}: {error}"));
        let status = self.volume.status().await.unwrap();
        assert!(status.advice.iter().any(|line| line.contains("\"n0\" had a view")), "{what}: {status:?}");
        assert!(status.state == Health::Healthy && status.nodes["n0"].damage_found > 0, "{what}: {status:?}");
        self.verify_both().await;
        self.volume.close().await.unwrap();
        let mended = self.view(0);
        assert!(mended == self.view(1) && !mended.is_legacy && mended.lineage.id.number < 1 << 20, "{what}");
    }
}

fn legacy(view: View) -> View {
    let lock = view.lock.as_ref().map(|lock| lock.as_legacy(&Passphrase::new(b"old").unwrap()));
    View { lock, is_legacy: true, ..view }
}

fn child(mut view: View) -> View {
    view.lineage.ancestors.push(view.lineage.id);
    view.lineage.id = ViewId { number: view.lineage.id.number + 1, random: 1 };
    view
}

/// What a node could offer in the place of `true_view`. Each would cost data, were it believed.
fn forgeries(true_view: &View, earlier: &View, foreign_lock: &Option<Lock>) -> Vec<(&'static str, View)> {
    let in_place =
        View { checkpoint: earlier.checkpoint.clone(), journal: earlier.journal.clone(), ..true_view.clone() };
    let rolled_back = child(in_place.clone());
    let (mut alone, mut endless) = (rolled_back.clone(), rolled_back.clone());
    alone.members[1..].iter_mut().for_each(|member| member.written_off = true);
    endless.lineage.id.number = u64::MAX;
    vec![
        ("no parts", View { checkpoint: Vec::new(), ..child(true_view.clone()) }),
        ("no lock", View { lock: None, ..rolled_back.clone() }),
        ("another pool's lock", View { lock: foreign_lock.clone(), ..rolled_back.clone() }),
        ("the true id", in_place),
        ("no other voter", alone),
        ("the last number", endless),
        ("earlier parts", rolled_back),
    ]
}

/// Another pool's, with the same passphrase.
fn foreign_lock() -> Option<Lock> {
    Lock::new(&Cipher::new([9; 32], [9; 32]), &Passphrase::new(b"old").unwrap(), 8).ok()
}

#[tokio::test(start_paused = true)]
async fn a_forged_view_costs_nothing_in_either_format_and_before_or_after_the_migration() {
    let (mut filled, earlier) = Filled::with_a_past(encrypted()).await;
    let foreign = View { lock: foreign_lock(), ..earlier.clone() };
    for (is_migrated, is_legacy) in [(true, false), (true, true), (false, true), (false, false)] {
        let in_format = |view: View| if is_legacy { legacy(view) } else { view };
        for number in 0..forgeries(&earlier, &earlier, &None).len() {
            let all = forgeries(&in_format(filled.view(1)), &earlier, &in_format(foreign.clone()).lock);
            if !is_migrated {
                filled.unmigrate();
            }
            let (what, forged) = &all[number];
            filled.offer(0, forged);
            filled.outlive_forgery(&format!("{what}, migrated {is_migrated}, legacy {is_legacy}")).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn after_the_migration_no_replayed_or_forked_view_wins_and_no_proposal_passes_for_a_view() {
    let (mut filled, earlier) = Filled::with_a_past(encrypted()).await;
    let mut raised = earlier.clone();
    raised.lineage.id.number += 1000;
    let mut forked = child(earlier);
    forked.lineage.takeovers.push(forked.lineage.id);
    forked.members[1..].iter_mut().for_each(|member| member.written_off = true);
    for forged in [raised.clone(), legacy(raised), forked.clone(), legacy(forked)] {
        filled.offer(0, &forged);
        filled.outlive_forgery("another history").await;
    }
    let (_, proposal) = filled.view_files(0).into_iter().find(|(path, _)| path.ends_with("/proposal")).unwrap();
    let proposal = proposal.lock().bytes.clone();
    filled.plant(0, "view", &proposal);
    filled.outlive_forgery("a proposal").await;
    filled.plant(0, "view", &mendfs_base::format::wrap(b"mendview", &"nonsense"));
    filled.outlive_forgery("nonsense").await;
}

#[tokio::test(start_paused = true)]
async fn a_node_that_may_hold_a_fork_from_format_2_is_left_alone() {
    let (mut filled, earlier) = Filled::with_a_past(encrypted()).await;
    filled.unmigrate();
    let mut forked = View { unchanged_since: None, ..child(legacy(earlier)) };
    forked.lineage.takeovers.push(forked.lineage.id);
    forked.members[1..].iter_mut().for_each(|member| member.written_off = true);
    filled.offer(0, &forked);
    for _before_and_after_the_migration in 0..2 {
        filled.mount().await;
        assert_eq!(filled.volume.status().await.unwrap().nodes["n0"].state, NodeState::Forked);
        filled.verify_both().await;
        filled.volume.close().await.unwrap();
        assert!(filled.view(0) == forked && !filled.view(1).is_legacy);
    }
}

#[tokio::test(start_paused = true)]
async fn a_takeover_of_format_2_on_one_node_is_not_rolled_back_unasked() {
    let (filled, _) = Filled::with_a_past(encrypted()).await;
    filled.unmigrate();
    let mut taken_over = child(filled.view(0));
    taken_over.lineage.takeovers.push(taken_over.lineage.id);
    taken_over.members[1..].iter_mut().for_each(|member| member.written_off = true);
    filled.offer(0, &taken_over);
    assert!(matches!(filled.refusal_under(Some("old")).await, Error::Unconfirmed(name) if name == "n0"));
}

#[tokio::test(start_paused = true)]
async fn a_liar_and_a_node_that_was_away_do_not_outvote_the_true_view_of_format_2() {
    let (filled, earlier) = Filled::with_a_past(Pool { design: TWO_PLUS_ONE, ..encrypted() }).await;
    filled.unmigrate();
    let stale = legacy(earlier);
    [1, 2].into_iter().for_each(|drive| filled.offer(drive, &stale));
    assert!(matches!(filled.refusal_under(Some("old")).await, Error::Unconfirmed(name) if name == "n0"));
}

#[tokio::test(start_paused = true)]
async fn one_node_alone_gets_no_view_of_format_2_authenticated() {
    let (mut filled, earlier) = Filled::with_a_past(encrypted()).await;
    let all = forgeries(&legacy(filled.view(0)), &earlier, &None);
    filled.offer(0, &all.into_iter().find(|(what, _)| *what == "no other voter").unwrap().1);
    filled.ail(1..6, Ailment::Unmounted);
    assert!(matches!(filled.refusal_under(Some("old")).await, Error::Unconfirmed(name) if name == "n0"));
    filled.cure();
    filled.outlive_forgery("alone").await;
}

#[tokio::test(start_paused = true)]
async fn a_mirror_of_format_2_whose_halves_differ_takes_the_operator_s_word() {
    let (mut filled, earlier) = Filled::with_a_past(Pool { design: MIRROR, ..encrypted() }).await;
    filled.unmigrate();
    filled.offer(1, &legacy(earlier));
    assert!(matches!(filled.refusal_under(Some("old")).await, Error::Unconfirmed(name) if name == "n0"));
    for (read_only, accept_loss) in [(true, false), (false, true), (false, false)] {
        let options = with!(OpenOptions::default(), read_only: read_only, accept_loss: accept_loss);
        filled.volume = filled.pool.open(&filled.machine, options).await.unwrap();
        assert_eq!(filled.volume.summary().advice.iter().any(|line| line.contains("Only node")), read_only);
        filled.verify_both().await;
        filled.volume.close().await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_view_with_no_lock_does_not_make_the_pool_plain() {
    let (filled, _) = Filled::with_a_past(encrypted()).await;
    let mut plain = View { lock: None, checkpoint: Vec::new(), is_closed: false, ..child(filled.view(0)) };
    plain.journal.start = 0;
    filled.offer(0, &plain);
    assert!(matches!(filled.refusal_under(None).await, Error::Key(KeyError::Missing)));
}

#[tokio::test(start_paused = true)]
async fn views_that_are_forged_on_all_nodes_are_refused() {
    let (filled, _) = Filled::with_a_past(encrypted()).await;
    let forged = child(filled.view(0));
    (0..6).for_each(|drive| filled.offer(drive, &forged));
    assert!(matches!(filled.refusal_under(Some("old")).await, Error::Forged));
    (0..6).for_each(|drive| filled.offer(drive, &View { is_legacy: true, ..forged.clone() }));
    assert!(matches!(filled.refusal_under(Some("old")).await, Error::Key(KeyError::Wrong)));
}

#[tokio::test(start_paused = true)]
async fn a_view_that_is_forged_under_a_mount_misleads_no_standby_and_a_scrub_replaces_it() {
    let (mut filled, earlier) = Filled::with_a_past(encrypted()).await;
    filled.mount().await;
    let (_, forged) = forgeries(&filled.view(0), &earlier, &None).pop().unwrap();
    filled.offer(0, &forged);
    let standby = Volume::lookout_in(filled.pool.file(), filled.pool.environment(&filled.machine));
    assert!(standby.warm_index().await.unwrap());
    let seen = standby.status().await.unwrap();
    assert!(seen.data_bytes == filled.volume.summary().data_bytes && seen.advice.concat().contains("had a view"));
    filled.volume.scrub().await.unwrap();
    assert!(filled.view(0) == filled.view(1) && filled.volume.summary().advice.concat().contains("had a view"));
}

#[tokio::test(start_paused = true)]
async fn with_no_key_nothing_is_deleted_on_a_checkpoint_that_has_no_root() {
    let (mut filled, _) = Filled::with_a_past(Pool { has_background_work: false, ..Pool::new(FOUR_PLUS_TWO) }).await;
    let emptied = |filled: &Filled| View { checkpoint: Vec::new(), ..child(filled.view(1)) };
    filled.offer(0, &emptied(&filled));
    filled.outlive_forgery("closed").await;

    // After a crash the journal is new, and could be all that a young pool has. This one has the root's row too.
    filled.mount().await;
    filled.crash_and_mount().await;
    filled.put("changes the root", 10).await.unwrap();
    filled.strike(Fault::PowerCut);
    filled.offer(0, &emptied(&filled));
    filled.outlive_forgery("crashed").await;

    filled.mount().await;
    filled.crash_and_mount().await;
    filled.strike(Fault::PowerCut);
    let forged = emptied(&filled);
    (0..2).for_each(|drive| filled.offer(drive, &forged));
    let is_pool_data = |(path, _): &(String, _)| path.contains("/meta/") || path.contains("/chunks-");
    let pool_data = |filled: &Filled| filled.stored().into_iter().filter(is_pool_data);
    let before: Vec<_> = pool_data(&filled).collect();
    assert!(matches!(filled.refusal_under(None).await, Error::NoRoot(names) if names == ["n0", "n1"]));
    assert!(pool_data(&filled).eq(before));
}
