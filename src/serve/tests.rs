//! A served directory, through real sockets on loopback.

use std::path::PathBuf;
use std::time::Duration;

use mendfs_node::contract::{self, OURS, chunk, claim, log, pattern, read_whole};
use mendfs_node::protocol::{Change, PIECE_BYTES};
use mendfs_node::{Folder, NodeError, ObjectName, Remote, Worker};
use tempfile::TempDir;
use tokio::task::JoinHandle;

use super::*;

struct Served {
    folder: TempDir,
    address: String,
    serving: JoinHandle<Infallible>,
}

impl Served {
    async fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        write_secret(&folder.path().join("secret")).unwrap();
        let server =
            Server::bind(&folder.path().join("node"), "127.0.0.1:0", &folder.path().join("secret")).await.unwrap();
        Self { folder, address: server.address().to_string(), serving: tokio::spawn(server.run()) }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn remote(&self) -> Remote {
        Remote::new(&self.address, &Channel::dial(&Secret::read(&self.path("secret")).unwrap()))
    }

    async fn owner(&self) -> Remote {
        let node = self.remote();
        claim(&node, OURS).await.unwrap();
        node.lock(OURS).await.unwrap();
        node.own(OURS).await.unwrap();
        node
    }
}

#[tokio::test]
async fn keeps_the_contract() {
    let served = Served::start().await;
    contract::check(&served.remote()).await;
}

#[tokio::test]
async fn a_log_longer_than_one_message_is_written_and_read_in_pieces() {
    let (served, data) = (Served::start().await, pattern(3 * PIECE_BYTES as usize));
    let node = served.owner().await;
    node.append(OURS, &log(), 0, data.clone()).await.unwrap();
    assert!(read_whole(&node, &log()).await.unwrap() == data);
}

#[tokio::test]
async fn no_name_leaves_the_directory() {
    let served = Served::start().await;
    let node = served.owner().await;
    for file in ["../../../secret", served.path("secret").to_str().unwrap(), "..", "", "a/b", "a\0"] {
        let name = ObjectName { folder: Folder::Meta, file: file.to_owned() };
        assert!(node.put(OURS, &name, vec![pattern(1)]).await.is_err(), "{file}");
        assert!(node.append(OURS, &name, 0, pattern(1)).await.is_err() && read_whole(&node, &name).await.is_err());
        assert!(node.remove(OURS, &[name]).await.is_err());
    }
    Secret::read(&served.path("secret")).unwrap();
}

#[tokio::test]
async fn one_process_has_the_node_until_it_lets_go_or_its_connection_ends() {
    let served = Served::start().await;
    let (first, second, local) = (served.owner().await, served.remote(), Directory::new(RealDisk, served.path("node")));
    assert!(matches!(second.lock(OURS).await, Err(NodeError::InUse)));
    assert!(matches!(local.lock(OURS).await, Err(NodeError::InUse)));
    first.unlock().await;
    second.lock(OURS).await.unwrap();
    drop(second);
    let taking = async {
        while local.lock(OURS).await.is_err() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(30), taking).await.unwrap();
    assert!(matches!(first.lock(OURS).await, Err(NodeError::InUse)));
}

#[tokio::test]
async fn a_change_of_an_earlier_epoch_is_refused_and_a_restart_ends_the_epoch() {
    let mut served = Served::start().await;
    let node = served.owner().await;
    let (earlier, put) = (node.epoch().unwrap(), || Change::Put(chunk("a")));
    node.own(OURS).await.unwrap();
    assert!(matches!(node.change_in(earlier, OURS, put(), vec![]).await, Err(NodeError::Fenced)));
    node.put(OURS, &chunk("a"), vec![pattern(9)]).await.unwrap();

    served.serving.abort();
    (&mut served.serving).await.unwrap_err();
    tokio::spawn(Server::bind(&served.path("node"), &served.address, &served.path("secret")).await.unwrap().run());
    assert!(node.survey().await.unwrap().has_changed_hands);
    assert!(matches!(node.remove(OURS, &[chunk("a")]).await, Err(NodeError::Fenced)));
    assert_eq!(read_whole(&node, &chunk("a")).await.unwrap(), pattern(9));
}
