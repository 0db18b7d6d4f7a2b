//! Each component of the store by itself, driven at random against a model.

mod commit_log;
mod garbage;
mod open_stripes;
mod space;
