//! One client's way to the owners and the nodes.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use mendfs_cipher::Encryption;
use mendfs_clients::{Connect, JoinError, Line};
use mendfs_net::{Caller, Message, NetError, Responder, Wire};
use mendfs_volume::Volume;
use mendfs_volume::simulated::Simulated;
use parking_lot::Mutex;
use rand::RngExt;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use crate::machine::Machine;
use crate::network::{MOST_LATE_MILLIS, Origin, SILENCE, broken, dial};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Condition {
    Sound,
    /// Connections break now and then, and a request on one may still arrive later.
    Dropping,
    /// Nothing passes either way.
    Cut,
    /// Requests arrive, and answers do not.
    Mute,
    /// Only the owner can be reached.
    Firewalled,
}

type Listening = (Arc<dyn Responder>, Encryption);

/// An owner's address is its number.
#[derive(Default)]
pub(super) struct Owners(watch::Sender<Vec<Option<Listening>>>);

impl Owners {
    pub fn add(&self, volume: &Volume) {
        let owner = (volume.owner().unwrap().responder(), volume.components().members.cipher());
        self.0.send_modify(|owners| owners.push(Some(owner)));
    }

    pub fn newest(&self) -> String {
        (self.0.borrow().len() - 1).to_string()
    }

    pub fn end_all(&self) {
        self.0.send_modify(|owners| owners.fill(None));
    }

    async fn answer(&self, number: usize, request: Message) -> Result<Message, NetError> {
        let (mut owners, (responder, _)) = (self.0.subscribe(), self.0.borrow()[number].clone().ok_or_else(broken)?);
        tokio::select! {
            biased;
            _ = owners.wait_for(|owners| owners[number].is_none()) => Err(broken()),
            answer = responder.answer(Caller(0), request) => Ok(answer),
        }
    }
}

#[derive(Clone)]
pub(super) struct Path {
    machine: Machine,
    owners: Arc<Owners>,
    condition: watch::Sender<Condition>,
    /// The calls that it has carried to an owner, but for polls.
    pub calls: Arc<Mutex<u64>>,
    pub calls_to_nodes: Arc<Mutex<u64>>,
}

impl Path {
    pub fn new(machine: &Machine, owners: &Arc<Owners>) -> Arc<Self> {
        let condition = watch::Sender::new(Condition::Sound);
        let (calls, calls_to_nodes) = Default::default();
        Arc::new(Self { machine: machine.clone(), owners: owners.clone(), condition, calls, calls_to_nodes })
    }

    pub fn set(&self, condition: Condition) {
        self.condition.send_replace(condition);
    }

    fn draw(&self, below: u64) -> u64 {
        self.machine.lock().random.random_range(0..below)
    }

    /// Carries a request, or an answer. A path that is cut holds it up until either end loses patience.
    async fn carry(&self, is_request: bool, is_to_a_node: bool) -> Result<(), NetError> {
        sleep(Duration::from_millis(self.draw(4).pow(2))).await;
        if *self.condition.borrow() == Condition::Dropping && self.draw(8) == 0 {
            return Err(broken());
        }
        let is_open = |condition: &Condition| match condition {
            Condition::Cut => false,
            Condition::Mute => is_request,
            Condition::Firewalled => !is_to_a_node,
            _ => true,
        };
        let opened = timeout(SILENCE, self.condition.subscribe().wait_for(is_open)).await.is_ok();
        if opened { Ok(()) } else { Err(NetError::Silent(SILENCE)) }
    }
}

#[async_trait]
impl Connect for Path {
    async fn connect(&self, address: &str) -> Result<Line, JoinError> {
        let (number, unreachable) = (address.parse().unwrap(), |error| JoinError::Unreachable(address.into(), error));
        let (_, cipher): Listening =
            self.owners.0.borrow().get(number).cloned().flatten().ok_or_else(|| unreachable(broken()))?;
        let to_owner = |is_counted| Arc::new(PathWire(self.clone(), End::Owner(number, is_counted)));
        let (path, nodes) = (self.clone(), dial(&self.machine, Origin::Mount(None)));
        let nodes =
            Arc::new(move |address: &str| Arc::new(PathWire(path.clone(), End::Node(nodes(address)))) as Arc<dyn Wire>);
        Ok(Line { calls: to_owner(true), polls: to_owner(false), nodes, cipher })
    }
}

#[derive(Clone)]
enum End {
    /// With whether the calls are counted.
    Owner(usize, bool),
    Node(Arc<dyn Wire>),
}

#[derive(Clone)]
struct PathWire(Path, End);

impl PathWire {
    async fn deliver(&self, request: Message) -> Result<Message, NetError> {
        match &self.1 {
            &End::Owner(number, is_counted) => {
                *self.0.calls.lock() += u64::from(is_counted);
                self.0.owners.answer(number, request).await
            }
            End::Node(wire) => {
                *self.0.calls_to_nodes.lock() += 1;
                wire.call(request).await
            }
        }
    }
}

#[async_trait]
impl Wire for PathWire {
    async fn call(&self, request: Message) -> Result<Message, NetError> {
        let is_to_a_node = matches!(self.1, End::Node(_));
        if let Err(error) = self.0.carry(true, is_to_a_node).await {
            let (wire, late) = (self.clone(), self.0.draw(2 * MOST_LATE_MILLIS));
            if matches!(error, NetError::Broken(_)) && late < MOST_LATE_MILLIS && !is_to_a_node {
                tokio::spawn(async move {
                    sleep(Duration::from_millis(late)).await;
                    wire.deliver(request).await.ok();
                });
            }
            return Err(error);
        }
        let answer = self.deliver(request).await?;
        self.0.carry(false, is_to_a_node).await.map(|()| answer)
    }

    fn progress(&self) -> Option<Instant> {
        None
    }
}
