//! Commands from other machines, versions, and what servers report.
