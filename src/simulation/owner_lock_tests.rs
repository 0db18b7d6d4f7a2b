//! One served node, whose mount has connected anew while the server still has the connection before.

use std::sync::Arc;

use async_trait::async_trait;
use mendfs_net::{Caller, Dial, Message, NetError, Responder, Wire};
use mendfs_node::contract::{OURS, chunk, claim, pattern, read_whole};
use mendfs_node::{Backend, NodeError, Occupant, Remote};
use mendfs_serve::Service;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::machine::Machine;
use super::network::{Origin, dial};

const EARLIER: Caller = Caller(1);
const LATER: Caller = Caller(2);

/// Delivers each request on the connection that the test has chosen.
struct Switch {
    machine: Machine,
    service: Service,
    caller: Mutex<Caller>,
}

#[async_trait]
impl Wire for Switch {
    async fn call(&self, request: Message) -> Result<Message, NetError> {
        let caller = *self.caller.lock();
        Ok(self.service.answer(caller, request).await)
    }

    fn progress(&self) -> Option<Instant> {
        None
    }
}

fn remote(wire: Arc<dyn Wire>) -> Remote {
    let dial: Dial = Arc::new(move |_| wire.clone());
    Remote::new("n0:1", &dial)
}

/// The node has been taken on the earlier connection, and requests now go on the later.
async fn reconnected() -> (Remote, Arc<Switch>) {
    let machine = Machine::new(0, 1);
    let (peers, own) = (dial(&machine, Origin::Server(0)), machine.clone());
    let service = Service::new(Box::new(move || Arc::new(own.node(0))), peers, 0);
    let switch = Arc::new(Switch { machine, service, caller: EARLIER.into() });
    let node = remote(switch.clone());
    claim(&node, OURS).await.unwrap();
    node.lock(OURS).await.unwrap();
    node.own(OURS).await.unwrap();
    *switch.caller.lock() = LATER;
    (node, switch)
}

async fn put(node: &Remote) -> Result<(), NodeError> {
    node.put(OURS, &chunk("a"), vec![pattern(9)]).await
}

#[tokio::test(start_paused = true)]
async fn a_node_is_held_until_the_latest_connection_ends() {
    let (node, switch) = reconnected().await;
    assert!(!node.survey().await.unwrap().has_changed_hands);
    switch.service.hang_up(EARLIER);
    put(&node).await.unwrap();
    switch.service.hang_up(LATER);
    assert!(node.survey().await.unwrap().has_changed_hands);
    assert!(matches!(put(&node).await, Err(NodeError::Fenced)));
}

#[tokio::test(start_paused = true)]
async fn a_late_request_on_an_earlier_connection_ends_no_epoch() {
    let (node, switch) = reconnected().await;
    node.lock(OURS).await.unwrap();
    node.own(OURS).await.unwrap();
    *switch.caller.lock() = EARLIER;
    assert!(matches!(node.lock(OURS).await, Err(NodeError::Fenced)));
    assert!(matches!(node.own(OURS).await, Err(NodeError::Fenced)));
    switch.service.hang_up(EARLIER);
    *switch.caller.lock() = LATER;
    put(&node).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_survey_shows_the_damaged_marker_that_a_read_has_found() {
    let (node, switch) = reconnected().await;
    let files = switch.machine.lock().drives[0].files();
    files.iter().find(|(path, _)| path == "mendfs-node").unwrap().1.lock().bytes[30] ^= 8;
    // Another mount's look makes only the back end for reads forget the marker.
    let read_only = remote(switch);
    read_only.forget_marker();
    read_only.survey().await.unwrap();
    assert!(matches!(read_whole(&node, &chunk("a")).await, Err(NodeError::Gone)));
    assert_eq!(node.survey().await.unwrap().occupant, Occupant::Remains(OURS));
}
