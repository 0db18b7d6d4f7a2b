//! A served node whose mount has connected anew, while the server still has the connection before.

use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::machine::Machine;
use super::network::{Origin, dial};
use crate::net::{Caller, Dial, Message, NetError, Responder, Wire};
use crate::node::contract::{OURS, chunk, claim, pattern};
use crate::node::{Backend, NodeError, Remote};
use crate::serve::Service;

const EARLIER: Caller = Caller(1);
const LATER: Caller = Caller(2);

/// Delivers each request on the connection that the test has chosen.
struct Switch {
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

/// The node has been taken on the earlier connection, and requests now go on the later.
async fn reconnected() -> (Remote, Arc<Switch>) {
    let machine = Machine::new(0, 1);
    let peers = dial(&machine, Origin::Server(0));
    let service = Service::new(Box::new(move || Arc::new(machine.node(0))), peers, 0);
    let switch = Arc::new(Switch { service, caller: EARLIER.into() });
    let wire = switch.clone();
    let node = Remote::new("n0:1", &(Arc::new(move |_: &str| wire.clone() as Arc<dyn Wire>) as Dial));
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
