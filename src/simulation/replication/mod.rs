//! Two pools, each on a machine of its own, of which one is replicated to the other.

mod paths;
mod run;
mod site;
mod story_tests;
mod stream_tests;
