//! Who may write to a directory that several machines reach, where a lock stays with one client of NFS or SMB.
//!
//! The home folder's `owner` file names the last process to take the node. Whoever would take it from one that a lock
//! does not show writes to `knock`, and a live owner answers there at its next survey. One that does not answer loses
//! the node. That is safe, because no change to the metadata counts unless `owner` is unchanged after it.
//!
//! An `owner` that is damaged or deleted keeps nobody out. Its process has lost the node, and writes it by a new bid.

use std::io;

use mendfs_base::format::{self, Magic};
use serde::{Deserialize, Serialize};

use crate::disk::{Disk, FileId, Kind, Open, Stat, found};

const MAGIC: Magic = b"mendownr";
const OWNER: &str = "owner";
const KNOCK: &str = "knock";
const MOST_BYTES: usize = 128;

/// Every field has a fixed length, so a file is overwritten in place, which needs no room.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Claim {
    token: [u8; 16],
    /// Zeros for a filesystem of the holder's own machine.
    client: [u8; 8],
    is_released: bool,
}

impl Claim {
    fn decode(bytes: &[u8]) -> Option<Self> {
        postcard::from_bytes(format::unwrap(MAGIC, bytes).ok()?.1).ok()
    }
}

/// What became of a bid for a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Bid {
    Won,
    /// Somebody else may have the node, and has been asked.
    Waiting,
    Refused,
}

/// This process's hold on one node. From a bid that is won on, changes fail if the node has changed hands.
pub(super) struct Ownership {
    token: [u8; 16],
    state: parking_lot::Mutex<State>,
}

#[derive(Clone, Copy, Default)]
struct State {
    home: Option<FileId>,
    /// Whether `owner` took this process's claim. A full disk may have no room for it.
    is_recorded: bool,
    /// Whether it is on this machine's own disks, where nobody knocks.
    is_local: bool,
    /// `owner` and `knock` when they were last found in order.
    seen: Option<[Option<Stat>; 2]>,
}

impl Ownership {
    pub(super) fn new() -> Self {
        Self { token: rand::random(), state: Default::default() }
    }

    /// Takes the node, whose lock the caller holds, unless a rival may be alive. With `insists`, silence is death.
    pub(super) fn bid<D: Disk>(&self, disk: &D, home: &D::Handle, has_knocked: bool, insists: bool) -> io::Result<Bid> {
        let own = self.claim(disk, home)?;
        let is_unseen = |rival: &Claim| rival.token != own.token && rival.client != own.client && !rival.is_released;
        if let Some(rival) = read(disk, home, OWNER)?.filter(is_unseen) {
            if has_knocked && read(disk, home, KNOCK)? == Some(rival) {
                return Ok(Bid::Refused);
            } else if !insists {
                return write(disk, home, KNOCK, own).map(|()| Bid::Waiting);
            }
        }
        *self.state.lock() =
            State { home: Some(disk.stat(home)?.id), is_local: own.client == [0; 8], ..State::default() };
        write(disk, home, OWNER, own)?;
        let is_recorded = read(disk, home, OWNER)?.is_some();
        self.state.lock().is_recorded = is_recorded;
        write(disk, home, KNOCK, own).map(|()| Bid::Won)
    }

    /// Whether `home` is not the folder that was taken, or somebody may have taken it since.
    pub(super) fn is_lost<D: Disk>(&self, disk: &D, home: &D::Handle) -> io::Result<bool> {
        let State { home: Some(taken), is_recorded, .. } = *self.state.lock() else { return Ok(false) };
        Ok(disk.stat(home)?.id != taken
            || read(disk, home, OWNER)?.map_or(is_recorded, |owner| owner.token != self.token))
    }

    pub(super) fn is_local(&self) -> bool {
        self.state.lock().is_local
    }

    /// Makes the next watch read `owner` again. Rot changes nothing else that it could notice.
    pub(super) fn forget_files(&self) {
        self.state.lock().seen = None;
    }

    /// Answers a knock. Returns [`Self::is_lost`], and reads nothing while nothing changes.
    pub(super) fn keep_watch<D: Disk>(&self, disk: &D, home: &D::Handle) -> io::Result<bool> {
        let State { home: Some(taken), seen, .. } = *self.state.lock() else { return Ok(false) };
        // Only opening a file makes a client of NFS ask the server about it.
        let stat = |name| open(disk, home, name).and_then(|file| file.map(|file| disk.stat(&file)).transpose());
        let now = Some([stat(OWNER)?, stat(KNOCK)?]);
        if (disk.stat(home)?.id, now) == (taken, seen) {
            return Ok(false);
        } else if self.is_lost(disk, home)? {
            return Ok(true);
        }
        let own = self.claim(disk, home)?;
        // A disk that takes no answer can still be read.
        if read(disk, home, KNOCK)?.is_none_or(|knock| knock == own) || write(disk, home, KNOCK, own).is_ok() {
            self.state.lock().seen = now;
        }
        Ok(false)
    }

    /// Spares the next machine its wait.
    pub(super) fn release<D: Disk>(&self, disk: &D, home: &D::Handle) -> io::Result<()> {
        if self.state.lock().home.is_none() || self.is_lost(disk, home)? {
            return Ok(());
        }
        write(disk, home, OWNER, Claim { is_released: true, ..self.claim(disk, home)? })
    }

    fn claim<D: Disk>(&self, disk: &D, home: &D::Handle) -> io::Result<Claim> {
        Ok(Claim { token: self.token, client: disk.client(home)?.unwrap_or(0).to_le_bytes(), is_released: false })
    }
}

fn open<D: Disk>(disk: &D, home: &D::Handle, name: &str) -> io::Result<Option<D::Handle>> {
    found(disk.open(home, name.as_ref(), Open::Read))
}

/// `None` if the file is missing or damaged.
fn read<D: Disk>(disk: &D, home: &D::Handle, name: &str) -> io::Result<Option<Claim>> {
    let Some(file) = open(disk, home, name)? else { return Ok(None) };
    if disk.stat(&file)?.kind != Kind::File {
        return Ok(None);
    }
    let mut bytes = [0; MOST_BYTES];
    let len = disk.read_at(&file, 0, &mut bytes)?;
    Ok(Claim::decode(&bytes[..len]))
}

fn write<D: Disk>(disk: &D, home: &D::Handle, name: &str, claim: Claim) -> io::Result<()> {
    let file = disk.open(home, name.as_ref(), Open::Create)?;
    disk.write_at(&file, 0, &[format::wrap(MAGIC, &claim).into()])?;
    // Other clients see only what has reached the server. No claim needs to outlive a power cut.
    if claim.client == [0; 8] { Ok(()) } else { disk.sync_data(&file) }
}

/// Reads `bytes` as an `owner` file, and again as its record under checks that hold.
#[cfg(feature = "test-support")]
pub fn parse_untrusted(bytes: &[u8]) -> bool {
    let checked = [&format::preamble(MAGIC)[..], blake3::hash(bytes).as_bytes(), bytes].concat();
    Claim::decode(bytes).or(Claim::decode(&checked)).is_some()
}
