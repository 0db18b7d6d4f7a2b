//! Making, opening and closing a store.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join;
use mendfs_base::boxed;
use mendfs_base::file::Inode;
use mendfs_base::text::chain;
use mendfs_cipher::Keyring;
use mendfs_error::Error;
use mendfs_membership::{Members, Standing};
use mendfs_meta::{Catalog, Checkpoint, IndexFolder, InodeRecord};
use mendfs_node::environment::{Environment, World};
use mendfs_planner::config::PoolFile;
use tokio::time::timeout;

use super::checkpointer::Checkpointer;
use super::commit_log::{CommitLog, Resumption};
use super::epoch::{Epoch, Opened};
use super::garbage::Garbage;
use super::gate::Gate;
use super::metadata::MetadataStore;
use super::open_stripes::OpenStripes;
use super::policies::with_stand_ins;
use super::reader::Reader;
use super::recovery::{OpenOptions, Recovered, Recovery};
use super::signals::{Activity, RecheckSignal};
use super::space::Space;
use super::{Cleaner, Components, StripeWriter, TreeWriter, WriteIntents};
use mendfs_base::tasks::offload;

/// How long opening waits for the placement index, so that the first job need not. A large one is opened meanwhile.
const PLACEMENT_PATIENCE: Duration = Duration::from_millis(250);

/// The components of an open pool.
pub struct Store(Components);

impl Store {
    pub fn components(&self) -> &Components {
        &self.0
    }

    /// Marks the nodes of a new pool, and stores its root directory.
    #[boxed]
    pub async fn create(config: Arc<PoolFile>, environment: &Environment, root: InodeRecord) -> Result<Self, Error> {
        let world = World::new(environment, &config);
        let members = mendfs_membership::found(config, environment, &world.entropy).await?;
        members.take_ownership(true).await?;
        let (folder, nothing) = (
            IndexFolder::in_memory().read_with(members.cipher(), world.budget).into(),
            Recovered::of(Checkpoint::default()),
        );
        let store = Self::assemble(world, members, folder, nothing, (true, Standing::Current))?;
        store.0.metadata.edit(|change| change.files_mut().create_root(&root));
        store.0.intents.trust_all();
        store.0.members.set_writable(true);
        store.0.log.commit().await?;
        Ok(store)
    }

    #[boxed]
    pub async fn open(config: Arc<PoolFile>, options: &OpenOptions, environment: &Environment) -> Result<Self, Error> {
        let world = World::new(environment, &config);
        let (members, standing) =
            Members::elect(config, environment, &world.entropy, &Keyring::default(), options.lock_patience).await?;
        let opened = Self::open_elected(world, members.clone(), standing, options, environment.index_on_disk).await;
        if opened.is_err() {
            members.release().await;
        }
        opened
    }

    async fn open_elected(
        world: World,
        members: Arc<Members>,
        mut standing: Standing,
        options: &OpenOptions,
        index_on_disk: bool,
    ) -> Result<Self, Error> {
        if let (Standing::TooFew(names), false) = (&standing, options.read_only || options.accept_loss) {
            return Err(Error::TooFew(names.clone()));
        }
        if members.key_is_secret() {
            tracing::warn!("the pool's key is also its secret, which every server has; run `mendfs key change`");
        }
        if options.accept_loss {
            members.accept_unconfirmed_view();
        }
        let index_path = &members.roster().config.index;
        let folder = if index_on_disk { IndexFolder::lock(index_path)? } else { IndexFolder::in_memory() };
        let folder = Arc::new(folder.read_with(members.cipher(), world.budget));
        let may_write =
            |standing: &Standing| !options.read_only && (*standing == Standing::Current || options.accept_loss);
        if may_write(&standing) {
            standing = match members.take_ownership(options.accept_loss).await {
                // Somebody wrote between the two looks, and may be gone by the next.
                Err(Error::Overtaken(names)) => Err(Error::InUse { name: names[0].clone() }),
                outcome => outcome,
            }?;
        }
        let roster = members.roster();
        let recovered = Recovery { roster: &roster, cipher: members.cipher(), folder: &folder, world: &world, options }
            .run()
            .await?;
        let store = Self::assemble(world, members, folder, recovered, (!options.read_only, standing.clone()))?;
        // With no root every chunk would look like a stray. A read-only open goes on without parts that are missing.
        let root = store.0.metadata.read().files().get(Inode::ROOT);
        if matches!(root, Ok(None)) {
            return Err(Error::NoRoot(store.0.members.holders_of_view().await));
        } else if !options.read_only {
            root?;
        }
        store.0.checkpointer.prune_index_folder();
        store.0.members.set_policies(with_stand_ins(&roster.config, &roster, store.0.metadata.read().stats()));
        store.0.checkpointer.check_room();
        if may_write(&standing) {
            let opening = store.0.metadata.ask_placement(|placement, catalog| placement.work(catalog.index()));
            let beginning = store.0.epoch.begin_at_open(standing != Standing::Current);
            join(timeout(PLACEMENT_PATIENCE, opening), beginning).await.1?;
        }
        Ok(store)
    }

    fn assemble(
        world: World,
        members: Arc<Members>,
        folder: Arc<IndexFolder>,
        Recovered { index, mut replayed, resumable, has_spilled, is_behind }: Recovered,
        (wants_to_write, standing): (bool, Standing),
    ) -> Result<Self, Error> {
        let roster = members.roster();
        let (view, place) = (&roster.view, &roster.view.journal);
        let is_member = |node| view.member(node).is_some();
        let catalog = Catalog::open::<Error>(index, is_member, &mut replayed.unsealed, has_spilled || is_behind)?;
        let can_go_on = resumable.is_some();
        let last_segment = resumable.unwrap_or(place.start..replayed.end.max(place.start));
        let opened = Opened {
            journal: place.id,
            log_ends: replayed.copy_ends,
            replayed_end: replayed.end,
            changed_under: view.unchanged_since.unwrap_or(view.lineage.id),
            is_behind,
            wants_to_write,
        };

        let (activity, recheck) = (Arc::new(Activity::default()), Arc::new(RecheckSignal::new()));
        let intents =
            Arc::new(WriteIntents::load(members.clone(), &catalog.read(), replayed.unsealed.keys().copied())?);
        let garbage = Arc::new(Garbage::new(members.clone(), intents.clone()));
        let placement = folder.placement().clone();
        if wants_to_write {
            placement.enable(world.budget.placement_bytes());
        }
        let metadata = Arc::new(MetadataStore::new(
            (catalog, placement),
            members.clone(),
            garbage.clone(),
            recheck.clone(),
            world.budget,
        ));
        let space = Arc::new(Space::new(members.clone(), metadata.clone(), garbage.clone(), &world));
        let surroundings = || (world.clone(), members.clone(), recheck.clone());
        let accounts = || (garbage.clone(), metadata.clone(), space.clone());
        let stripe_writer =
            Arc::new(StripeWriter::new(world.clone(), members.clone(), recheck.clone(), garbage.clone()));
        let open = Arc::new(OpenStripes::new(
            world.clone(),
            members.clone(),
            metadata.clone(),
            space.clone(),
            stripe_writer.clone(),
            replayed.unsealed,
        ));
        let reader = Arc::new(Reader::new(&world, members.clone(), activity.clone(), metadata.clone(), open.clone()));
        let resumption = Resumption { last_segment, can_go_on, has_spilled };
        let log = Arc::new(CommitLog::new(surroundings(), accounts(), open.clone(), resumption));
        let checkpointer =
            Arc::new(Checkpointer::new(surroundings(), metadata.clone(), space.clone(), log.clone(), folder));
        let gate =
            Arc::new(Gate::new(members.clone(), metadata.clone(), space.clone(), log.clone(), checkpointer.clone()));
        let cleaner = Arc::new(Cleaner::new(
            members.clone(),
            garbage.clone(),
            metadata.clone(),
            space.clone(),
            log.clone(),
            checkpointer.clone(),
            gate.clone(),
        ));
        let tree = Arc::new(TreeWriter::new(
            metadata.clone(),
            space.clone(),
            checkpointer.clone(),
            gate.clone(),
            cleaner.clone(),
        ));
        let epoch = Arc::new(Epoch::new(members.clone(), log.clone(), checkpointer.clone(), opened, standing));

        metadata.change(|change| {
            replayed
                .damaged
                .union(&members.forgers())
                .try_for_each(|&node| change.ledger_mut().count_damage(&roster.member(node).name))
        })?;
        Ok(Self(Components {
            world,
            members,
            activity,
            recheck,
            intents,
            garbage,
            metadata,
            space,
            stripe_writer,
            open,
            reader,
            log,
            checkpointer,
            gate,
            epoch,
            cleaner,
            tree,
        }))
    }

    /// Makes everything durable, and lets go of the nodes and the index.
    #[boxed]
    pub async fn close(&self) -> Result<(), Error> {
        self.0.metadata.inode_refs.forget_all();
        if self.0.members.can_write()
            && let Err(error) = self.0.cleaner.reap_orphans().await.and(self.0.open.seal_all().await)
        {
            tracing::warn!("some data stays in the journal until the next mount: {}", chain(&error));
        }
        let committed = self.0.log.commit().await;
        if committed.is_ok()
            && self.0.members.can_write()
            && let Err(error) = self.tidy_up().await
        {
            tracing::warn!("the next mount will replay the journal: {}", chain(&error));
        }
        self.release().await;
        committed
    }

    /// Lets go of the nodes and the index.
    #[boxed]
    pub async fn release(&self) {
        let turn = self.0.checkpointer.turn().await;
        let _no_commit_is_under_way = self.0.log.hold().await;
        let metadata = self.0.metadata.clone();
        offload(usize::MAX, move || metadata.close_placement()).await;
        self.0.members.release().await;
        self.0.checkpointer.close(turn);
    }

    /// Frees what can be freed, and tells the nodes where the log ends, so that a shorter copy is known for one.
    async fn tidy_up(&self) -> Result<(), Error> {
        // Deleting garbage and moving the log can leave a few more rows.
        for _ in 0..2 {
            self.0.garbage.clone().collect().await;
            self.0.log.store_intents(true)?;
            self.0.checkpointer.commit_tidily(false).await?;
            self.0.garbage.clone().collect().await;
        }
        let store = self.0.clone();
        let closing = self.0.log.change_view(move |view| {
            let (last_change, index) = (store.metadata.begin(), store.metadata.catalog().index());
            view.is_closed = !index.has_unflushed() && last_change.is_committed() && store.open.is_empty();
            view.unchanged_since = store.activity.changed().is_none().then_some(store.epoch.changed_under());
        });
        closing.await
    }
}
