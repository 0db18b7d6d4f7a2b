//! Servers and mounts of different versions.
