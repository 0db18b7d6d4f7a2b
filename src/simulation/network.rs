//! The simulated network, with a real server for each drive behind it.

use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use mendfs_base::format;
use mendfs_net::{Caller, Dial, Message, NetError, Responder, Wire};
use mendfs_node::protocol::{self, Call, Refusal};
use mendfs_node::{Backend, Survey};
use mendfs_serve::Service;
use mendfs_stripe::orders::{Flaw, Order, Sent, senseless};
use parking_lot::Mutex;
use rand::RngExt;
use tokio::time::{Instant, sleep, timeout};

use super::machine::{Ailment, Machine};

/// After this long without a sign of life, an end gives its connection up.
pub(super) const SILENCE: Duration = Duration::from_secs(10);
/// A request on a broken connection may still arrive this much later.
pub(super) const MOST_LATE_MILLIS: u64 = 4000;

/// A server's process, which ends with a restart or a crash. The wires keep it, so that the machine need not.
#[derive(Default)]
pub(super) struct Process {
    pub service: Weak<Service>,
    pub life: u64,
    /// The connections that it has taken.
    pub callers: u64,
    /// If set, it speaks protocol 1, knows none of the chunks that it holds, and says this of them.
    pub too_old: Option<Flaw>,
    /// Whether it speaks protocol 2, and so refuses the calls and orders that came later.
    pub speaks_version_2: bool,
    /// The machine that it says it is on, if it is set before the server starts. Otherwise each drive has its own.
    pub host: Option<String>,
}

/// Tells a drive's server to stop, and returns when it would exit. The caller then takes the drive away.
pub(super) async fn announce_stop(machine: &Machine, drive: usize) {
    let service = machine.lock().drives[drive].process.service.upgrade();
    service.expect("the server runs").announce_stop().await;
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Origin {
    /// With the client that it is, if it can be cut off as one.
    Mount(Option<u64>),
    Server(usize),
}

/// The address of a drive's server is `n3:1`.
pub(super) fn dial(machine: &Machine, origin: Origin) -> Dial {
    let (machine, life) = (machine.clone(), machine.lock().life);
    Arc::new(move |address| {
        let drive = address[1..address.len() - 2].parse().unwrap();
        Arc::new(SimulatedWire { machine: machine.clone(), origin, drive, life, line: Mutex::default() })
    })
}

struct SimulatedWire {
    machine: Machine,
    origin: Origin,
    drive: usize,
    life: u64,
    line: Mutex<Option<Arc<Line>>>,
}

/// A connection. The server hangs up when the last request on it has ended.
struct Line {
    service: Weak<Service>,
    /// Peers do not keep each other alive.
    _kept: Option<Arc<Service>>,
    caller: Caller,
}

impl Drop for Line {
    fn drop(&mut self) {
        self.service.upgrade().inspect(|service| service.hang_up(self.caller));
    }
}

pub(super) fn broken() -> NetError {
    NetError::broken(std::io::Error::from(std::io::ErrorKind::ConnectionReset))
}

fn asks_for_a_share(request: &Message) -> bool {
    matches!(postcard::from_bytes(&request.head), Ok(Call::Work(order)) if matches!(Order::decode(&order), Some(Order::Send(_))))
}

/// Answers as a server of protocol 2 or 1 does.
async fn answer_as_before(service: &Service, caller: Caller, request: Message) -> Message {
    let is_known = |order| matches!(order, Order::Send(_) | Order::Rebuild(_) | Order::Probe(_) | Order::Fill(_));
    match postcard::from_bytes(&request.head) {
        Ok(Call::Work(order)) if Order::decode(&order).is_some_and(is_known) => service.answer(caller, request).await,
        Ok(Call::Work(_) | Call::Relay(_)) => protocol::answer(Err::<(), _>(senseless()), Vec::new()),
        Ok(Call::Survey { .. }) => {
            let answer = service.answer(caller, request).await;
            let without_report: Result<(Survey, bool), Refusal> = postcard::from_bytes(&answer.head).unwrap();
            Message::new(format::encode(&without_report), Vec::new())
        }
        _ => service.answer(caller, request).await,
    }
}

impl SimulatedWire {
    fn too_old(&self) -> Option<Flaw> {
        self.machine.lock().drives[self.drive].process.too_old
    }

    fn is_current(&self, line: &Line) -> bool {
        let state = self.machine.lock();
        state.life == self.life && Weak::ptr_eq(&line.service, &state.drives[self.drive].process.service)
    }

    fn connect(&self) -> Result<Arc<Line>, NetError> {
        let mut line = self.line.lock();
        if let Some(line) = line.as_ref().filter(|line| self.is_current(line)) {
            return Ok(line.clone());
        }
        let (running, epoch) = {
            let mut state = self.machine.lock();
            let process = &state.drives[self.drive].process;
            let running = process.service.upgrade().filter(|_| process.life == state.life);
            (running, (state.life == self.life).then(|| state.random.random::<u32>().into()).ok_or_else(broken)?)
        };
        let (machine, drive, is_mount) = (self.machine.clone(), self.drive, matches!(self.origin, Origin::Mount(_)));
        let host = machine.lock().drives[drive].process.host.clone().unwrap_or_default();
        let service = running.or_else(|| {
            let peers = dial(&machine, Origin::Server(drive));
            let open = move || Arc::new(machine.node(drive)) as Arc<dyn Backend>;
            is_mount.then(|| Arc::new(Service::new(Box::new(open), peers, epoch).on_host(host)))
        });
        let service = service.ok_or_else(broken)?;
        let caller = {
            let process = &mut self.machine.lock().drives[drive].process;
            (process.service, process.life, process.callers) =
                (Arc::downgrade(&service), self.life, process.callers + 1);
            Caller(process.callers)
        };
        let new = Line { service: Arc::downgrade(&service), _kept: is_mount.then_some(service), caller };
        Ok(line.insert(new.into()).clone())
    }

    fn disconnect(&self, line: &Arc<Line>) {
        self.line.lock().take_if(|current| Arc::ptr_eq(current, line));
    }

    /// Carries a request, or an answer. A path that is cut holds it up until either end loses patience.
    async fn carry(&self, is_request: bool) -> Result<(), NetError> {
        let (ailment, draw) = {
            let mut state = self.machine.lock();
            (state.drives[self.drive].ailment, state.random.random_range(0..100))
        };
        match ailment {
            Some(Ailment::Lagging(delay)) => sleep(delay / 2).await,
            Some(Ailment::Dropping) if draw < 10 => return Err(broken()),
            _ if draw < 20 => sleep(Duration::from_millis(1)).await,
            _ => {}
        }
        let is_open = self.machine.until(|state| {
            let is_cut = match (self.origin, state.drives[self.drive].ailment) {
                (Origin::Mount(client @ Some(_)), _) if state.cut_off == client => true,
                (_, Some(Ailment::Deaf)) => is_request,
                (_, Some(Ailment::Mute)) => !is_request,
                (Origin::Server(_), Some(Ailment::Firewalled)) => true,
                _ => false,
            };
            !is_cut
        });
        timeout(SILENCE, is_open).await.map_err(|_| NetError::Silent(SILENCE))
    }

    async fn exchange(&self, line: &Arc<Line>, request: Message) -> Result<Message, NetError> {
        if let Err(error) = self.carry(true).await {
            let (line, late) = (line.clone(), self.machine.lock().random.random_range(0..2 * MOST_LATE_MILLIS));
            if matches!(error, NetError::Broken(_)) && late < MOST_LATE_MILLIS {
                tokio::spawn(async move {
                    sleep(Duration::from_millis(late)).await;
                    Some(line.service.upgrade()?.answer(line.caller, request).await)
                });
            }
            return Err(error);
        }
        let service = line.service.upgrade().filter(|_| self.is_current(line)).ok_or_else(broken)?;
        let Message { head, body, .. } = match self.too_old().filter(|_| asks_for_a_share(&request)) {
            flaw @ Some(_) => protocol::answer(Ok(Bytes::from(format::encode(&Sent { read_bytes: 1, flaw }))), vec![]),
            None if self.version() < 3 => answer_as_before(&service, line.caller, request).await,
            None => service.answer(line.caller, request).await,
        };
        self.carry(false).await?;
        if self.is_current(line) { Ok(Message::new(head, body)) } else { Err(broken()) }
    }
}

#[async_trait]
impl Wire for SimulatedWire {
    async fn call(&self, request: Message) -> Result<Message, NetError> {
        let (line, request_bytes) = (self.connect()?, request.bytes());
        let answer = self.exchange(&line, request).await.inspect_err(|error| {
            self.disconnect(&line);
            // The server has heard nothing for as long.
            if let (NetError::Silent(_), Some(service)) = (error, line.service.upgrade()) {
                service.hang_up(line.caller);
            }
        })?;
        if let Origin::Mount(_) = self.origin {
            self.machine.lock().mount_bytes += request_bytes + answer.bytes();
        }
        Ok(answer)
    }

    fn progress(&self) -> Option<Instant> {
        None
    }

    fn version(&self) -> u32 {
        match self.machine.lock().drives[self.drive].process {
            Process { too_old: Some(_), .. } => 1,
            Process { speaks_version_2: true, .. } => 2,
            _ => mendfs_net::VERSION,
        }
    }
}
