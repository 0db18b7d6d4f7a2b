//! The pool's machines, and what they are doing.
