//! What the simulation needs of a volume: its own disks and clock in place of the real ones, and a view of the inside.

use mendfs_error::Error;
use mendfs_node::environment::Environment;
use mendfs_planner::config::PoolFile;
use mendfs_store::{Components, OpenOptions};

use crate::report::Recovered;
use crate::{Lookout, Volume};

pub trait Simulated {
    fn init_in<'a>(
        config: &'a PoolFile,
        environment: &'a Environment,
    ) -> impl Future<Output = Result<Vec<String>, Error>> + Send {
        crate::init::init_in(config, environment)
    }

    fn open_in(
        config: PoolFile,
        options: OpenOptions,
        environment: Environment,
    ) -> impl Future<Output = Result<Volume, Error>> + Send {
        crate::open_in(config, options, environment)
    }

    fn recover_in(places: PoolFile, environment: Environment) -> impl Future<Output = Result<Recovered, Error>> + Send {
        crate::recover::recover_in(places, environment)
    }

    fn lookout_in(config: PoolFile, environment: Environment) -> Lookout {
        Lookout::new_in(config, environment)
    }

    fn stripe(&self, id: mendfs_stripe::StripeId) -> mendfs_stripe::Stripe;

    /// The stripes that hold the parts of the checkpoint.
    fn shards(&self) -> Vec<mendfs_stripe::Stripe>;

    /// The rows that only snapshots have a use for.
    fn past_rows(&self) -> usize;

    /// Begins to restore a snapshot, and stops after so many steps.
    fn restore_in_part(&self, name: &str, steps: usize);

    fn voters(&self) -> usize;

    fn components(&self) -> &Components;
}

impl Simulated for Volume {
    fn components(&self) -> &Components {
        self.store()
    }

    fn stripe(&self, id: mendfs_stripe::StripeId) -> mendfs_stripe::Stripe {
        self.store().metadata.stripe(id).unwrap().unwrap()
    }

    fn shards(&self) -> Vec<mendfs_stripe::Stripe> {
        let roster = self.store().members.roster();
        roster.view.shards().map(|(part, shards)| roster.shards(part, shards).unwrap()).collect()
    }

    fn past_rows(&self) -> usize {
        self.store().metadata.read().snapshots().count_past()
    }

    fn restore_in_part(&self, name: &str, steps: usize) {
        let (mut change, mut cursor) = (self.store().metadata.begin(), mendfs_meta::RestoreCursor::default());
        let (number, snapshot) = change.snapshots().named(name.as_bytes()).unwrap().unwrap();
        change.snapshots_mut().take("before-restore", snapshot.created, false).unwrap();
        change.restore_mut().begin(number, &snapshot).unwrap();
        (0..steps).for_each(|_| change.restore_mut().step(&mut cursor).unwrap());
        assert!(change.restore().era().is_some(), "it has ended within {steps} steps");
        change.publish();
    }

    fn voters(&self) -> usize {
        self.store().members.roster().view.members.iter().filter(|member| member.votes()).count()
    }
}
