//! What every layer shares: the preamble of stored objects, the values of a file, memory budgets, buffers and tasks.

pub mod budget;
pub mod buffer;
pub mod cache;
pub mod file;
pub mod format;
pub mod tasks;
pub mod text;
