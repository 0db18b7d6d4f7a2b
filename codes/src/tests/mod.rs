//! Tests of all families through [`Code`], on real bytes.

mod aligned;
mod coupled;
mod golden;
mod local_groups;
mod reed_solomon;
mod regenerating;
mod shared_digits;
mod specs;
mod stripe;
mod xor;
