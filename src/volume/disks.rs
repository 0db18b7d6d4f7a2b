//! The commands that bring disks into a pool and take them out.

use futures::FutureExt;
use mendfs_error::Error;
use mendfs_heal::report::Mended;

use super::Volume;

impl Volume {
    /// Adopts the empty place that a node has now, and rebuilds into it.
    pub fn replace_node<'a>(&'a self, name: &'a str) -> impl Future<Output = Result<Mended, Error>> + Send {
        async move {
            self.store().members.roster().named(name)?;
            self.jobs.replacer.take_over().await?;
            self.jobs.replacer.adopt(name).await?;
            self.repair().await
        }
        .boxed()
    }
}
