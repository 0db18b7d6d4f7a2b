//! Nodes that are held, or away together, and paused jobs.
