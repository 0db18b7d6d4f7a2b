//! What an aligned code is asked to store and to send.

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Shape {
    pub(super) needed: usize,
    pub(super) stored: usize,
    /// As `[lost][helper]`, the symbols that cross in a repair; at most `stored`, and 0 for the lost position.
    pub(super) sent: Vec<Vec<usize>>,
}
