//! Joins and drains, which move single chunks.
