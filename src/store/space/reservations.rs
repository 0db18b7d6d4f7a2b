//! Space that is reserved for stripes which have no record yet.

use std::collections::BTreeMap;
use std::sync::Arc;

use mendfs_node::NodeBytes;
use mendfs_stripe::{Layout, LayoutId};
use parking_lot::Mutex;

/// The chunk bytes on each node, and the data bytes of each shape.
#[derive(Default)]
pub(super) struct Reservations(Mutex<(NodeBytes, BTreeMap<LayoutId, u64>)>);

/// The layout of one stripe, with the data that room is reserved for until this is dropped.
pub struct StripeReservation {
    reservations: Arc<Reservations>,
    layout: Arc<Layout>,
    data_bytes: usize,
}

/// Room for single chunks, until this is dropped.
pub struct ChunkReservation(Arc<Reservations>, NodeBytes);

/// What a stripe puts on each node.
pub(super) fn chunk_bytes(layout: &Layout, data_bytes: usize) -> NodeBytes {
    let symbol_bytes = layout.symbol_bytes(data_bytes);
    let positions = layout.nodes.iter().enumerate();
    positions.map(|(position, &node)| (node, layout.geometry(position, symbol_bytes).file_bytes())).collect()
}

impl Reservations {
    pub(super) fn reserve_stripe(self: &Arc<Self>, layout: &Arc<Layout>, data_bytes: usize) -> StripeReservation {
        let (nodes, shapes) = &mut *self.0.lock();
        chunk_bytes(layout, data_bytes).iter().for_each(|(node, bytes)| nodes.add(node, bytes));
        *shapes.entry(layout.shape).or_default() += data_bytes as u64;
        StripeReservation { reservations: self.clone(), layout: layout.clone(), data_bytes }
    }

    pub(super) fn reserve(self: &Arc<Self>, chunks: NodeBytes) -> ChunkReservation {
        let (nodes, _) = &mut *self.0.lock();
        chunks.iter().for_each(|(node, bytes)| nodes.add(node, bytes));
        ChunkReservation(self.clone(), chunks)
    }

    pub(super) fn on_nodes(&self) -> NodeBytes {
        self.0.lock().0.clone()
    }

    pub(super) fn shape_bytes(&self, shape: LayoutId) -> u64 {
        self.0.lock().1.get(&shape).copied().unwrap_or(0)
    }
}

impl StripeReservation {
    pub fn layout(&self) -> &Arc<Layout> {
        &self.layout
    }

    /// What it takes on each node.
    pub fn on_nodes(&self) -> NodeBytes {
        chunk_bytes(&self.layout, self.data_bytes)
    }

    /// The longest symbols that it has room for.
    pub(crate) fn symbol_bytes(&self) -> usize {
        self.layout.symbol_bytes(self.data_bytes)
    }

    /// The data that it takes.
    pub fn data_bytes(&self) -> usize {
        self.layout.capacity(self.data_bytes)
    }
}

impl Drop for StripeReservation {
    fn drop(&mut self) {
        let (nodes, shapes) = &mut *self.reservations.0.lock();
        self.on_nodes().iter().for_each(|(node, bytes)| nodes.subtract(node, bytes));
        *shapes.entry(self.layout.shape).or_default() -= self.data_bytes as u64;
    }
}

impl Drop for ChunkReservation {
    fn drop(&mut self) {
        let (nodes, _) = &mut *self.0.0.lock();
        self.1.iter().for_each(|(node, bytes)| nodes.subtract(node, bytes));
    }
}
