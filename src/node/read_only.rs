//! A read-only back end. It takes no lock either, since a bucket's lock is an object.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;

use super::backend::{Backend, Folder, Identity, Medium, NodeError, ObjectName, Survey};
use super::relay::Relay;
use super::server::ServerReport;

pub(crate) struct ReadOnlyBackend(pub Arc<dyn Backend>);

#[async_trait]
impl Backend for ReadOnlyBackend {
    async fn prepare(&self) {
        self.0.prepare().await;
    }

    async fn survey(&self) -> Result<Survey, NodeError> {
        let survey = self.0.survey().await?;
        // What is read is checked anyway, so a node that has lost only its marker still serves.
        Ok(Survey { occupant: survey.occupant.as_if_marked(), ..survey })
    }

    fn forget_marker(&self) {
        self.0.forget_marker();
    }

    fn progress(&self) -> Option<tokio::time::Instant> {
        self.0.progress()
    }

    async fn longest_pause(&self) -> Option<Duration> {
        self.0.longest_pause().await
    }

    fn server(&self) -> Option<ServerReport> {
        self.0.server()
    }

    fn relay(&self) -> Option<Relay> {
        self.0.relay()
    }

    async fn lock(&self, _: Identity) -> Result<(), NodeError> {
        Ok(())
    }

    async fn read(&self, home: Identity, name: &ObjectName, ranges: &[Range<u64>]) -> Result<Vec<Bytes>, NodeError> {
        self.0.read(home, name, ranges).await
    }

    async fn list(&self, home: Identity, folder: Folder) -> Result<Vec<(String, u64)>, NodeError> {
        self.0.list(home, folder).await
    }

    async fn chunk_folders(&self, home: Identity) -> Result<Vec<u8>, NodeError> {
        self.0.chunk_folders(home).await
    }

    async fn claim(&self, _: Identity, _: Medium) -> Result<(), NodeError> {
        Err(NodeError::ReadOnlyBackend)
    }

    async fn put(&self, _: Identity, _: &ObjectName, _: Vec<Bytes>) -> Result<(), NodeError> {
        Err(NodeError::ReadOnlyBackend)
    }

    async fn append(&self, _: Identity, _: &ObjectName, _: u64, _: Bytes) -> Result<(), NodeError> {
        Err(NodeError::ReadOnlyBackend)
    }

    async fn remove(&self, _: Identity, _: &[ObjectName]) -> Result<(), NodeError> {
        Err(NodeError::ReadOnlyBackend)
    }
}
