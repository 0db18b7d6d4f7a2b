//! The second part of a receive: one rewrite that makes the staged edits.
//!
//! The files share the staged data, and the staged edits stay until the end. So a crash on the way undoes the rewrite,
//! and nothing has to be sent again.

use mendfs_base::boxed;
use mendfs_error::{Error, StreamError};
use mendfs_jobs::scheduler::Job;
use mendfs_meta::comparison::Tree;
use mendfs_meta::edits::Audit;
use mendfs_meta::{SnapshotId, Transaction};
use mendfs_snapshot::{Drift, Kept};
use mendfs_store::Rewrite;

use super::{Incoming, ReceiveOptions, Received, Receiver, tree_of};

impl Receiver {
    /// Makes a staged stream the tree, and a snapshot. Returns once that is durable.
    #[boxed]
    pub async fn apply(&self, id: SnapshotId, options: ReceiveOptions) -> Result<Received, Error> {
        let _turn = self.turn.lock().await;
        let incoming = self.incoming()?.filter(|incoming| incoming.header.id == id && incoming.place.is_end());
        let incoming = incoming.ok_or(StreamError::Superseded)?;
        // A policy that is still spreading would go on through the new tree.
        let nothing_is_recoded = self.scheduler.turn(Job::Recode).await;
        let outcome = self.rewrite(incoming, options).await;
        let undone = self.tree.finish_restoring().await;
        drop(nothing_is_recoded);
        match outcome {
            Ok(received) => self.commit().await.map(|()| received),
            Err(error) if undone.is_ok() => Err(self.after_failure(error).await),
            Err(error) => Err(error),
        }
    }

    async fn rewrite(&self, incoming: Incoming, options: ReceiveOptions) -> Result<Received, Error> {
        let rewrite = self.tree.begin_rewrite((self.world.clock)()).await?;
        // Only now is it sure that nobody changes the tree.
        let checked = async {
            let (base, _) = self.admit(&self.metadata.read(), &incoming.header, options)?;
            let drift = self.drift(base.as_ref(), Tree::Snapshot(rewrite.before()), options).await?;
            if base.as_ref().map(|base| base.number) == incoming.base {
                Ok((base, drift))
            } else {
                Err(Error::SnapshotGone)
            }
        };
        let (base, drift) = checked.await.or_else(|error| rewrite.end(None, |_| Ok(())).and(Err(error)))?;
        if drift > Drift::None {
            rewrite.rewind(base.clone().map(|base| (base.number, base.record))).await?;
        }
        self.edit(&rewrite, &incoming, base.as_ref()).await?;

        let overwritten =
            (drift == Drift::Work).then(|| self.snapshotter.dated_name(&self.metadata.read(), "before-receive"));
        let overwritten = overwritten.transpose()?;
        let snapshot = rewrite.end(overwritten.as_deref(), |change| self.keep(change, &incoming, options))?;
        let former = if overwritten.is_some() { Tree::Snapshot(rewrite.before()) } else { tree_of(base.as_ref()) };
        self.snapshotter.note_replaced(former);
        Ok(Received { snapshot, overwritten, missing_policies: incoming.missing_policies })
    }

    async fn edit(&self, rewrite: &Rewrite<'_>, incoming: &Incoming, base: Option<&Kept>) -> Result<(), Error> {
        let mut prepare = |change: &mut Transaction| {
            change.edits_mut().reserve_serials(incoming.header.last_serial)?;
            Ok(change.edits_mut().forget_joining()?)
        };
        rewrite.run(&mut prepare).await?;

        // The last of `edits` comes first.
        let (placing, mut edits, mut next) = (self.snapshotter.placing(), Vec::new(), (0, 0));
        let mut make = |change: &mut Transaction| {
            if let Some(edit) = edits.last_mut() {
                // A deleted snapshot would read as an empty one.
                change.compare(tree_of(base), Tree::Nothing)?.ok_or(Error::SnapshotGone)?;
                let is_made = change.edits_mut().make_some(edit, &placing)?;
                edits.pop_if(|_| is_made);
                return Ok(false);
            }
            let Some(((pass, number), batch)) = change.staging().batch_from(next)? else { return Ok(true) };
            (edits, next) = (batch.into_iter().rev().collect(), (pass, number + 1));
            Ok(false)
        };
        rewrite.run(&mut make).await?;

        let mut audit = Audit::new(rewrite.before());
        rewrite.run(&mut |change| Ok(audit.step(change)?)).await?;
        rewrite.check_preallocations()
    }

    /// Takes the snapshot, and returns its name.
    fn keep(&self, change: &mut Transaction, incoming: &Incoming, options: ReceiveOptions) -> Result<String, Error> {
        let (header, (_, name)) = (&incoming.header, self.admit(change, &incoming.header, options)?);
        self.snapshotter.add(change, &name, header.is_scheduled)?;
        change.snapshots_mut().amend_newest(|record| {
            (record.received_id, record.created) = (Some(header.id), header.created);
            record.is_for_replication = header.is_for_replication;
        })?;
        change.pool_records_mut().remove::<Incoming>()?;
        Ok(name)
    }
}
