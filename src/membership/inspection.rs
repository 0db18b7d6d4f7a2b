//! What the rest of the pool may ask about the views on its nodes, and how far they are believed.

use std::collections::BTreeSet;

use futures::future::join_all;
use mendfs_base::boxed;
use mendfs_node::{Link, NodeId};

use super::Members;
use super::view_report::ViewReport;

impl Members {
    /// Whether a member holds a view that is whole and is not forged.
    #[boxed]
    pub async fn has_sound_view(&self, link: &Link) -> bool {
        let (heard, roster) = (ViewReport::through(link).await, self.roster());
        // A view of another process is for the watch to deal with.
        heard.is_some_and(|heard| self.trust.judge(&roster.view, roster.member(link.id()), &heard.view).unwrap_or(true))
    }

    /// The names of the members that hold the view which the pool was opened by.
    #[boxed]
    pub async fn holders_of_view(&self) -> Vec<String> {
        let roster = self.roster();
        let holders = roster.members().map(|(member, link)| async {
            let heard = ViewReport::through(link).await?;
            (heard.view.offer()?.view.lineage.id == roster.view.lineage.id).then(|| member.name.clone())
        });
        join_all(holders.collect::<Vec<_>>()).await.into_iter().flatten().collect()
    }

    /// The members that have offered a forged view since the pool was opened.
    pub fn forgers(&self) -> BTreeSet<NodeId> {
        self.trust.forgers().into_iter().collect()
    }

    /// Whether the view rests on more than one node's word.
    pub fn is_view_confirmed(&self) -> bool {
        self.trust.is_confirmed()
    }

    /// Takes the operator's word for a view that only one node holds.
    pub fn accept_unconfirmed_view(&self) {
        self.trust.waive_confirmation();
    }

    pub fn key_is_secret(&self) -> bool {
        self.trust.key_is_secret()
    }

    pub fn warnings(&self) -> Vec<String> {
        self.trust.warnings()
    }
}
