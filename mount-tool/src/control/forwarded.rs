//! Commands on a machine that has only joined the pool. Its daemon has a socket of its own, and passes them to the owner.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, anyhow, bail, ensure};
use bytes::Bytes;
use mendfs_core::clients::Client;

use super::message::{Envelope, PROTOCOL_VERSION, parse};
use super::relayed::named_pool_file;
use super::{Answer, Connection, Host, MachineRequest, Owner, ReplicationRequest, Request};
use crate::output::one_line;

const CLIENTS_FOLDER: &str = "clients";

/// Where the daemon of one mount point has its socket. Several may share an index folder.
pub fn client_folder(index: &Path, point: &Path) -> PathBuf {
    index.join(CLIENTS_FOLDER).join(&blake3::hash(point.as_os_str().as_bytes()).to_hex()[..16])
}

/// A client on this machine that reaches the owner.
pub(super) fn find_client(index: &Path) -> Option<Connection> {
    fs::read_dir(index.join(CLIENTS_FOLDER)).ok()?.flatten().find_map(|folder| {
        let open = || Connection::open(&folder.path()).ok().flatten();
        open()?.ask::<Owner>(&Request::Machines(MachineRequest::Owner)).ok().and_then(|_| open())
    })
}

fn check(request: &Request) -> Result<()> {
    let is_of_a_mount =
        matches!(request, Request::MountPoint | Request::OpenRoot | Request::Remount { .. } | Request::Unmount);
    let has_stream =
        matches!(request, Request::Replication(ReplicationRequest::Send(_) | ReplicationRequest::Stage(_)));
    ensure!(
        !is_of_a_mount && !has_stream && named_pool_file(&mut request.clone()).is_none(),
        "this machine has only joined the pool; give this command on its owner"
    );
    Ok(())
}

/// The client's part. The request is sent once.
pub async fn forward(client: &Arc<Client>, request: &Request) -> Result<Answer> {
    check(request)?;
    ensure!(client.has_lease(), "this mount cannot reach the pool's owner; see daemon.log in the index folder");
    let line = serde_json::to_vec(&Envelope { version: PROTOCOL_VERSION, request })?;
    let Ok(outcome) = client.clone().command(line.into()).await else {
        bail!("the connection to the pool's owner broke. The command may have taken effect, and was not repeated")
    };
    serde_json::from_slice::<Result<_, String>>(&outcome)?.map(Answer::Other).map_err(|why| anyhow!(why))
}

/// The owner's part.
pub async fn answer_forwarded(host: &impl Host, line: &[u8]) -> Bytes {
    let outcome = async {
        let request = parse(line)?;
        check(&request)?;
        host.answer(&request, |_| ()).await
    };
    serde_json::to_vec(&outcome.await.map_err(|error| one_line(&error))).expect("answers have only text keys").into()
}
