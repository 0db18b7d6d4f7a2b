//! The middle of the tunnels between other machines and the mount that holds the node. It touches no disk, and cannot
//! read what it passes on.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use mendfs_net::{Caller, Message};
use mendfs_node::protocol::{self, Token};
use mendfs_node::relay::{End, Holder, PIECE_BYTES, RelayCall};
use mendfs_node::{NodeError, PoolId};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio::time::timeout;

use super::owner_lock::OwnerLock;

/// Each holds two pieces each way at most, and takes two of the calls that the holder's connection carries at once.
pub(super) const MOST_TUNNELS: usize = 16;
/// A call that waits for another machine is answered after this long, and made again.
const LONGEST_POLL: Duration = Duration::from_secs(30);

pub(super) struct Tunnels {
    owner_lock: Arc<OwnerLock>,
    state: Mutex<State>,
    arrived: Notify,
}

#[derive(Default)]
struct State {
    acceptor: Option<Acceptor>,
    ends: BTreeMap<End, Arc<Port>>,
    opened: u64,
}

/// The connection on which a holder asks for tunnels.
struct Acceptor {
    token: Token,
    caller: Caller,
    arrivals: VecDeque<End>,
}

/// One end of a tunnel. Each lock is held by the one call that may wait on it.
struct Port {
    caller: Caller,
    outgoing: tokio::sync::Mutex<mpsc::Sender<Bytes>>,
    incoming: tokio::sync::Mutex<mpsc::Receiver<Bytes>>,
    closed: Notify,
}

fn refusal(why: &str) -> NodeError {
    NodeError::Server(why.into())
}

fn out_of_turn<E>(_: E) -> NodeError {
    refusal("an end of a tunnel takes one call each way at a time")
}

impl Tunnels {
    pub(super) fn new(owner_lock: Arc<OwnerLock>) -> Self {
        Self { owner_lock, state: Mutex::default(), arrived: Notify::new() }
    }

    pub(super) async fn answer(&self, caller: Caller, call: RelayCall) -> Message {
        match call {
            RelayCall::Inquire => protocol::answer(Ok(self.holder(&self.state.lock())), Vec::new()),
            RelayCall::Accept(token) => protocol::answer(self.accept(caller, token).await, Vec::new()),
            RelayCall::Open(pool) => protocol::answer(self.open(caller, pool), Vec::new()),
            RelayCall::Send(end, piece) => protocol::answer(self.send(caller, end, piece).await, Vec::new()),
            RelayCall::Receive(end) => protocol::answer(self.receive(caller, end).await, Vec::new()),
            RelayCall::Close(end) => {
                self.close(|other, port| other == end && port.caller == caller);
                protocol::answer(Ok(()), Vec::new())
            }
        }
    }

    pub(super) fn hang_up(&self, caller: Caller) {
        self.state.lock().acceptor.take_if(|acceptor| acceptor.caller == caller);
        self.close(|_, port| port.caller == caller);
    }

    fn holder(&self, state: &State) -> Option<Holder> {
        let (token, pool) = self.owner_lock.holder()?;
        Some(Holder { pool, accepts_tunnels: state.acceptor.as_ref().is_some_and(|acceptor| acceptor.token == token) })
    }

    async fn accept(&self, caller: Caller, token: Token) -> Result<Option<End>, NodeError> {
        let arrival = async {
            loop {
                let arrived = self.arrived.notified();
                if let Some(end) = self.take_arrival(caller, token)? {
                    return Ok(Some(end));
                }
                arrived.await;
            }
        };
        timeout(LONGEST_POLL, arrival).await.unwrap_or(Ok(None))
    }

    fn take_arrival(&self, caller: Caller, token: Token) -> Result<Option<End>, NodeError> {
        let mut state = self.state.lock();
        let is_outdated = state.acceptor.as_ref().is_some_and(|known| known.token == token && known.caller > caller);
        if is_outdated || self.owner_lock.holder().is_none_or(|(holder, _)| holder != token) {
            return Err(NodeError::Fenced);
        }
        // Nobody else will come for the arrivals of an earlier connection.
        for end in state.acceptor.take_if(|known| known.caller != caller).into_iter().flat_map(|known| known.arrivals) {
            state.ends.remove(&end);
        }
        let acceptor = state.acceptor.get_or_insert(Acceptor { token, caller, arrivals: VecDeque::new() });
        acceptor.token = token;
        Ok(acceptor.arrivals.pop_front())
    }

    fn open(&self, caller: Caller, pool: PoolId) -> Result<End, NodeError> {
        let mut state = self.state.lock();
        if self.holder(&state) != Some(Holder { pool, accepts_tunnels: true }) {
            return Err(refusal("no mount of this pool takes commands here"));
        } else if state.tunnels() >= MOST_TUNNELS {
            return Err(refusal(&format!("it relays {MOST_TUNNELS} commands already")));
        }
        state.opened += 1;
        let (near, far) = (End(2 * state.opened), End(2 * state.opened + 1));
        let acceptor = state.acceptor.as_mut().expect("the holder accepts tunnels");
        acceptor.arrivals.push_back(far);
        let ((to_far, from_near), (to_near, from_far)) = (mpsc::channel(1), mpsc::channel(1));
        for (end, caller, outgoing, incoming) in
            [(near, caller, to_far, from_far), (far, acceptor.caller, to_near, from_near)]
        {
            let port = Port { caller, outgoing: outgoing.into(), incoming: incoming.into(), closed: Notify::new() };
            state.ends.insert(end, port.into());
        }
        self.arrived.notify_waiters();
        Ok(near)
    }

    fn port(&self, caller: Caller, end: End) -> Result<Arc<Port>, NodeError> {
        let port = self.state.lock().ends.get(&end).filter(|port| port.caller == caller).cloned();
        port.ok_or_else(|| refusal("the tunnel has ended"))
    }

    async fn send(&self, caller: Caller, end: End, piece: Bytes) -> Result<(), NodeError> {
        if piece.len() > PIECE_BYTES {
            return Err(refusal("a piece is too long"));
        }
        let port = self.port(caller, end)?;
        let _other_end_has_closed = port.outgoing.try_lock().map_err(out_of_turn)?.send(piece).await;
        Ok(())
    }

    async fn receive(&self, caller: Caller, end: End) -> Result<Option<Bytes>, NodeError> {
        let port = self.port(caller, end)?;
        let mut incoming = port.incoming.try_lock().map_err(out_of_turn)?;
        tokio::select! {
            biased;
            () = port.closed.notified() => Ok(None),
            piece = timeout(LONGEST_POLL, incoming.recv()) => Ok(piece.unwrap_or(Some(Bytes::new()))),
        }
    }

    /// A call that still waits on an end would keep the other end from seeing it close, so it is woken.
    fn close(&self, is_meant: impl Fn(End, &Port) -> bool) {
        let ends = &mut self.state.lock().ends;
        ends.extract_if(.., |end, port| is_meant(*end, port)).for_each(|(_, port)| port.closed.notify_one());
    }
}

impl State {
    /// The two ends of a tunnel differ only in their last bit.
    fn tunnels(&self) -> usize {
        self.ends.keys().filter(|End(end)| end % 2 == 0 || !self.ends.contains_key(&End(end - 1))).count()
    }
}
