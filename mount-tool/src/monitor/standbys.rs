//! Telling an open pool what the coordinator knows of its standbys, so that it can warn when none would take over.

use mendfs_core::Volume;
use tokio::sync::watch;

use crate::cluster::{Observation, Roles};

pub(super) fn note(volume: &Volume, observation: &Observation) {
    let roles = observation.roles();
    volume.note_standbys(why_none_is_ready(&roles), roles.versions);
}

pub(super) async fn follow(volume: Volume, mut observation: watch::Receiver<Observation>) {
    while observation.changed().await.is_ok() {
        let seen = observation.borrow_and_update().clone();
        note(&volume, &seen);
    }
}

fn why_none_is_ready(roles: &Roles) -> Option<String> {
    let Roles { standbys, standbys_not_ready, coordinator_problem, .. } = roles;
    let has_ready = standbys.iter().any(|machine| !standbys_not_ready.contains_key(machine));
    let not_ready =
        standbys_not_ready.first_key_value().map(|(machine, why)| format!("standby {machine:?} is not ready ({why})"));
    let problem = coordinator_problem.clone();
    problem.or_else(|| {
        (!has_ready).then(|| not_ready.unwrap_or_else(|| "none is standing by. Start one on another machine".into()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_ready_standby_and_a_working_coordinator_are_enough() {
        let mut roles = Roles::default();
        assert!(why_none_is_ready(&roles).unwrap().contains("none is standing by"));
        roles.standbys.push("b".into());
        roles.standbys_not_ready.insert("b".into(), "no key".into());
        assert_eq!(why_none_is_ready(&roles).unwrap(), "standby \"b\" is not ready (no key)");
        roles.standbys.push("c".into());
        assert_eq!(why_none_is_ready(&roles), None);
        roles.coordinator_problem = Some("etcd is down".into());
        assert_eq!(why_none_is_ready(&roles).unwrap(), "etcd is down");
    }
}
