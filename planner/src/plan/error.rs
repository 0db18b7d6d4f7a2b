//! Why a policy has no plan.

use crate::config::ConfigError;

/// Why a policy cannot be planned or placed. Each prints as one line.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PlanError {
    /// The pool file has no policy of that name.
    #[error("there is no policy called {name:?}; {advice}")]
    #[non_exhaustive]
    UnknownPolicy {
        /// The name asked for.
        name: String,
        /// The nearest name, or the choices.
        advice: String,
    },
    /// No code meets the policy on the nodes in service. The cause names the key, the rule and values that work.
    #[error(transparent)]
    Impossible(#[from] ConfigError),
    /// There are enough nodes, but too few of them have room.
    #[error("too few nodes have room for another stripe")]
    Full,
}
