//! Pool files, and what is cheapest under them: where data goes, and who sends how much in a repair.
//!
//! [`config::PoolFile`] reads and checks a pool file. [`plan::Plan`] gives a policy's figures beside their bounds, and
//! [`plan::place`] the stripes that reach them, each with a [`mendfs_codes::CodeSpec`].
//!
//! ```
//! use mendfs_planner::config::PoolFile;
//! use mendfs_planner::plan::Plan;
//!
//! let text = r#"
//!     node = [{ name = "a", path = "a" }, { name = "b", path = "b" }, { name = "c", path = "c" }]
//!     policy.default = { code = "rs", tolerate = 1 }
//! "#;
//! let plan = Plan::new(&PoolFile::parse(text, "pool.toml".as_ref())?, "default")?;
//! assert_eq!((plan.stored, plan.tolerates), (1.5, 1));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub mod config;
pub mod plan;
