//! What every layer shares: the preamble of stored objects, the values of a file, memory budgets, buffers and tasks.

pub mod budget;
pub mod buffer;
pub mod cache;
pub mod file;
pub mod format;
pub mod tasks;
pub mod text;

/// Boxes the future of an `async fn`, so that its own crate compiles it, once. Without this, every crate that awaits
/// the function compiles it again, with all that it awaits in turn. Put it on those that other crates call.
/// It does not support `self: &Arc<Self>`; such a function returns a `BoxFuture` by hand.
pub use async_recursion::async_recursion as boxed;
