//! `repair` and `scrub`, and what they have to say for themselves.

use std::collections::BTreeMap;

use futures::FutureExt;
use mendfs_error::Error;
use mendfs_heal::report::Mended;
use mendfs_membership::{Member, Role};

use super::Volume;

impl Volume {
    /// Repairs now, without waiting for nodes to return.
    pub fn repair(&self) -> impl Future<Output = Result<Mended, Error>> + Send {
        async {
            let (before, codes_before) = (self.store().members.roster(), self.data_by_code());
            let mut mended = self.jobs.repairer.repair().await?;
            let after = self.store().members.roster();
            let was_kept = |member: &&Member| before.view.member(member.id).is_some_and(|was| !was.given_up);
            for member in after.view.members.iter().filter(|member| member.given_up).filter(was_kept) {
                let spare = matches!(member.role, Role::ReplacedBy(_)).then(|| after.member(after.holder(member.id)));
                mended.given_up.insert(member.name.clone(), spare.map(|spare| spare.name.clone()));
            }
            if !mended.given_up.is_empty() || !before.given_up().is_empty() {
                mended.reencoded_bytes = reencoded(&codes_before, &self.data_by_code());
            }
            self.conclude(mended).await
        }
        .boxed()
    }

    /// Reads and verifies everything, and mends what it can.
    pub fn scrub(&self) -> impl Future<Output = Result<Mended, Error>> + Send {
        async { self.conclude(self.jobs.scrubber.scrub().await?).await }.boxed()
    }

    /// Commits what was mended, and says what is left.
    pub(crate) async fn conclude(&self, mended: Mended) -> Result<Mended, Error> {
        if self.store().members.can_write() {
            self.store().log.commit().await?;
            self.store().garbage.clone().collect().await;
        }
        self.jobs.reporter.conclude(mended).await
    }

    fn data_by_code(&self) -> BTreeMap<String, u64> {
        let mut by_code = BTreeMap::new();
        for (layout, _, tally) in self.store().metadata.read().stats().classes() {
            *by_code.entry(layout.code.name()).or_default() += tally.data_bytes;
        }
        by_code
    }
}

/// What each code has gained. New files add to that too, so it counts only as far as other codes have lost data.
fn reencoded(before: &BTreeMap<String, u64>, after: &BTreeMap<String, u64>) -> BTreeMap<String, u64> {
    let beyond =
        |bytes: u64, other: &BTreeMap<String, u64>, code| bytes.saturating_sub(other.get(code).copied().unwrap_or(0));
    let mut left: u64 = before.iter().map(|(code, &bytes)| beyond(bytes, after, code)).sum();
    let gains = after.iter().map(|(code, &bytes)| {
        let gained = beyond(bytes, before, code).min(left);
        left -= gained;
        (code.clone(), gained)
    });
    gains.filter(|(_, bytes)| *bytes > 0).collect()
}
