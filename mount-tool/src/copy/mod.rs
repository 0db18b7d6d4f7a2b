//! Copying trees into and out of a pool, for `put`, `get`, `ls` and `import`.
//!
//! An unmounted pool is opened in this process. A mounted one is reached through its mount, whose root the daemon
//! hands over, so the kernel's caches, the mount's options and the files' permissions all stay in force.

mod file;
mod handle;
mod import;
mod kernel;
mod path;
mod remote;
mod report;
mod root;
mod tree;
mod volume;

pub use self::handle::{FileId, Handle, Metadata};
pub use self::import::{Import, NODE_MARKER, Protected};
pub use self::kernel::KernelFile;
pub use self::path::{Location, names_a_directory};
pub use self::remote::{FileServer, run_as_file_server};
pub use self::report::Report;
pub use self::root::Root;
pub use self::tree::{Excluded, copy};
