//! `import`, which brings a tree into a pool.
