//! The totals of repair traffic, and of damage found.

use super::subjects::{Ledger, LedgerMut};
use crate::error::IndexError;
use crate::records::{Counter, DamageKey, Helped, HelpedKey, Repaired, RepairedKey};

/// What was moved under one policy by one scheme.
pub struct Account {
    pub policy: String,
    pub scheme: String,
    pub is_fallback: bool,
    pub totals: Repaired,
    /// Each node's part, by its name.
    pub nodes: Vec<(String, Helped)>,
}

impl Ledger<'_> {
    pub fn accounts(self) -> Result<Vec<Account>, IndexError> {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let account = |row: Result<_, IndexError>| {
            let (RepairedKey { policy, scheme, fallback }, totals) = row?;
            let mut nodes = self.txn.under::<HelpedKey>(&policy).collect::<Result<Vec<_>, _>>()?;
            nodes.retain(|(key, _)| (&key.scheme, key.fallback) == (&scheme, fallback));
            let nodes = nodes.into_iter().map(|(key, part)| (text(&key.node), part)).collect();
            Ok(Account { policy: text(&policy), scheme: text(&scheme), is_fallback: fallback != 0, totals, nodes })
        };
        self.txn.all(None).map(account).collect()
    }

    /// The journal and checkpoint bytes that were written because of a loss.
    pub fn mended_metadata_bytes(self) -> Result<u64, IndexError> {
        self.txn.counter(Counter::MetadataBytes)
    }

    /// How often a node has returned damaged data.
    pub fn damage(self, node_name: &str) -> Result<u64, IndexError> {
        Ok(self.txn.get(&DamageKey { node: node_name.into() })?.unwrap_or(0))
    }
}

impl LedgerMut<'_, '_> {
    pub fn add(&mut self, more: &Account) -> Result<(), IndexError> {
        let (policy, scheme): (Vec<u8>, Vec<u8>) = (more.policy.clone().into(), more.scheme.clone().into());
        let fallback = more.is_fallback.into();
        for (name, more) in &more.nodes {
            let key = HelpedKey { policy: policy.clone(), scheme: scheme.clone(), fallback, node: name.clone().into() };
            let mut part = self.txn.get(&key)?.unwrap_or_default();
            part.wire_bytes = Some(part.wire_bytes() + more.wire_bytes());
            part.passed_bytes += more.passed_bytes;
            part.read_bytes += more.read_bytes;
            part.sent_bytes += more.sent_bytes;
            part.rebuilt_bytes += more.rebuilt_bytes;
            self.txn.put(&key, &part);
        }
        let key = RepairedKey { policy, scheme, fallback };
        let mut totals = self.txn.get(&key)?.unwrap_or_default();
        totals.stripes += more.totals.stripes;
        totals.data_bytes += more.totals.data_bytes;
        totals.rebuilt_bytes += more.totals.rebuilt_bytes;
        totals.cross_rack_bytes += more.totals.cross_rack_bytes;
        self.txn.put(&key, &totals);
        Ok(())
    }

    pub fn count_mended_metadata(&mut self, bytes: u64) -> Result<(), IndexError> {
        self.txn.count(Counter::MetadataBytes, bytes as i64).map(drop)
    }

    pub fn count_damage(&mut self, node_name: &str) -> Result<(), IndexError> {
        self.txn.put(&DamageKey { node: node_name.into() }, &(self.txn.ledger().damage(node_name)? + 1));
        Ok(())
    }

    pub fn forget_damage(&mut self, node_name: &str) {
        self.txn.delete(&DamageKey { node: node_name.into() });
    }

    pub fn reset(&mut self) -> Result<(), IndexError> {
        self.txn.set_counter(Counter::MetadataBytes, 0);
        self.txn.delete_all::<RepairedKey>(None)?;
        self.txn.delete_all::<HelpedKey>(None)?;
        self.txn.delete_all::<DamageKey>(None)
    }
}
