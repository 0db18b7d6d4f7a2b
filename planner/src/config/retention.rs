//! `snapshot_keep`: a number, or a table that thins snapshots with age.

use serde::{Deserialize, Serialize};

use super::walk::Field;
use super::{ConfigError, number};

const KEYS: &[&str] = &["latest", "hourly", "daily", "weekly", "monthly", "yearly"];
/// Half of the snapshots that a pool can have.
const MOST_KEPT: usize = 5000;

/// The latest snapshots are kept, and the last of each of so many hours, days and so on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Retention {
    pub latest: usize,
    pub hourly: usize,
    pub daily: usize,
    pub weekly: usize,
    pub monthly: usize,
    pub yearly: usize,
}

impl Retention {
    /// Keeps so many, whatever their age.
    pub fn latest(latest: usize) -> Self {
        Self { latest, ..Self::default() }
    }
}

pub fn read(field: &Field) -> Result<Retention, ConfigError> {
    let Ok(table) = field.table() else {
        let wanted = format!("a whole number from 1 to {MOST_KEPT}, or a table such as {{ hourly = 24, daily = 30 }}");
        return number::whole(field, 1..=MOST_KEPT).map(Retention::latest).map_err(|_| field.expected(&wanted));
    };
    table.allow_only(KEYS)?;
    let mut counts = [0; KEYS.len()];
    for (count, key) in counts.iter_mut().zip(KEYS) {
        *count = table.optional(key, |field| number::whole(field, 0..=MOST_KEPT))?.unwrap_or(0);
    }
    if !(1..=MOST_KEPT).contains(&counts.iter().sum()) {
        return Err(field.error(format!("the counts must add up to a number from 1 to {MOST_KEPT}")));
    }
    let [latest, hourly, daily, weekly, monthly, yearly] = counts;
    Ok(Retention { latest: latest.max(1), hourly, daily, weekly, monthly, yearly })
}

#[cfg(test)]
mod tests {
    use super::super::PoolFile;
    use super::*;

    fn parse(keys: &str) -> Result<PoolFile, ConfigError> {
        let rest = "[[node]]\nname = 'a'\npath = 'a'\n[policy.default]\ncode = 'rs'\ntolerate = 0";
        PoolFile::parse(&format!("{keys}\n{rest}"), "/pool/pool.toml".as_ref())
    }

    #[test]
    fn a_number_or_a_table_is_read_and_survives_on_the_nodes() {
        let thinning = Retention { latest: 1, hourly: 24, monthly: 12, ..Retention::default() };
        for (keys, rule) in [
            ("", Retention::latest(24)),
            ("snapshot_keep = 7", Retention::latest(7)),
            ("snapshot_keep = { hourly = 24, monthly = 12 }", thinning),
            ("[snapshot_keep]\nhourly = 24\nmonthly = 12", thinning),
        ] {
            let pool = parse(keys).unwrap();
            let stored = PoolFile::parse(&pool.description().to_string(), &pool.path).unwrap();
            assert_eq!((pool.retention(), stored.retention()), (rule, rule), "{keys}");
        }
    }

    #[test]
    fn a_rule_that_keeps_nothing_or_is_misspelt_is_refused() {
        for (value, hint) in
            [("0", "from 1"), ("{}", "add up"), ("{ daily = -1 }", "from 0"), ("{ dayly = 1 }", "daily")]
        {
            let error = parse(&format!("snapshot_keep = {value}")).unwrap_err().to_string();
            assert!(error.contains(hint), "{error}");
        }
    }
}
