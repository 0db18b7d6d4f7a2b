//! The keys by which a policy hands its old data on to another.

use std::collections::BTreeMap;
use std::time::Duration;

use super::walk::{Field, Table};
use super::{ConfigError, DEFAULT_POLICY, quoted, suggestion, units};

pub const KEYS: &[&str] = &["move_to", "move_after", "keep_below"];

/// Where a policy's data goes once its file has been left unchanged.
#[derive(Clone, Debug)]
pub struct Ageing {
    /// Another policy of the pool file.
    pub move_to: String,
    /// How long a file must have been unchanged.
    pub move_after: Duration,
    /// Files shorter than this stay.
    pub keep_below: u64,
}

pub fn read(table: &Table) -> Result<Option<Ageing>, ConfigError> {
    if KEYS.iter().all(|key| table.get(key).is_none()) {
        return Ok(None);
    }
    let name = Field::name(table.required("move_to", "name the policy that old data moves to")?)?;
    Ok(Some(Ageing {
        move_to: if name.eq_ignore_ascii_case(DEFAULT_POLICY) { DEFAULT_POLICY.to_owned() } else { name },
        move_after: units::duration(table.required("move_after", r#"say when data is old, such as after "7d""#)?)?,
        keep_below: table.optional("keep_below", units::size_or_zero)?.unwrap_or(0),
    }))
}

/// Why the old data of policy `name` has nowhere to go or never comes to rest, given the rule of every policy.
pub fn problem(name: &str, rules: &BTreeMap<&str, Option<&Ageing>>, is_hot: impl Fn(&str) -> bool) -> Option<String> {
    let next = |name: &&str| Some((*rules.get(name)?)?.move_to.as_str());
    let target = next(&name)?;
    if !rules.contains_key(target) {
        let others = rules.keys().copied().filter(|&other| other != name);
        let hint = if rules.len() > 1 { suggestion(target, others) } else { "add it".to_owned() };
        Some(format!("there is no policy called {}; {hint}", quoted(target)))
    } else if is_hot(name) || is_hot(target) {
        Some("data does not move to or from a service-rate policy by its age".to_owned())
    } else {
        let comes_back = std::iter::successors(Some(target), next).take(rules.len()).any(|later| later == name);
        comes_back.then(|| format!("data would come back to {}, and move for ever", quoted(name)))
    }
}
