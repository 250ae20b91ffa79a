//! Bar and line charts with confidence intervals, as SVG.
//!
//! ```
//! use bluestore_chart::{Figure, Panel};
//!
//! let mut panel = Panel::new("4 KiB writes", "Queue depth", "Writes per second");
//! panel.add("1", "old", 900.0);
//! panel.add("1", "new", 1800.0);
//! panel.add_within("32", "new", 41_000.0, 2000.0);
//! let svg = Figure { title: "Old & new".into(), notes: vec![], panels: vec![panel] }.to_svg()?;
//! assert!(svg.contains("Old &amp; new"));
//! # anyhow::Ok(())
//! ```

#![forbid(unsafe_code)]

mod figure;
mod look;
mod panel;

pub use self::figure::Figure;
pub use self::panel::{Panel, Style};
