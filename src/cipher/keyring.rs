//! The locks that have been tried, since trying one is slow on purpose and a standby looks at the pool again and again.

use std::collections::VecDeque;

use mendfs_base::boxed;
use mendfs_base::tasks::offload;
use mendfs_planner::config::Passphrase;
use parking_lot::Mutex;

use super::error::KeyError;
use super::lock::{Lock, Unlocked};

const MOST_REMEMBERED: usize = 8;

#[derive(Clone, PartialEq)]
struct Attempt {
    lock: Lock,
    is_legacy: bool,
    passphrase: Passphrase,
}

#[derive(Default)]
pub struct Keyring(Mutex<VecDeque<(Attempt, Result<Unlocked, KeyError>)>>);

impl Keyring {
    /// As [`Lock::open`].
    #[boxed]
    pub async fn open(&self, lock: &Lock, passphrase: &Passphrase, is_legacy: bool) -> Result<Unlocked, KeyError> {
        let attempt = Attempt { lock: lock.clone(), is_legacy, passphrase: passphrase.clone() };
        if let Some((_, outcome)) = self.0.lock().iter().find(|(earlier, _)| *earlier == attempt) {
            return outcome.clone();
        }
        let own = attempt.clone();
        let outcome = offload(usize::MAX, move || own.lock.open(&own.passphrase, is_legacy)).await;
        // A lack of memory may pass.
        if !matches!(outcome, Err(KeyError::Underivable(_))) {
            let mut tried = self.0.lock();
            tried.push_front((attempt, outcome.clone()));
            tried.truncate(MOST_REMEMBERED);
        }
        outcome
    }
}
