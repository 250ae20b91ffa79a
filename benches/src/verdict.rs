//! Figures held against targets, as Markdown.
//!
//! ```
//! use bluestore_benches::verdict::{Goal, Verdicts, median};
//!
//! let mut verdicts = Verdicts::default();
//! verdicts.add("speed-up", median([3.0, 9.0, 3.5]), Goal::AtLeast(4.0), "x");
//! verdicts.add("mount", None, Goal::AtMost(2.0), " s");
//! let table = verdicts.to_string();
//! assert!(table.contains("| speed-up | 3.50x | at least 4x | **not met** |"));
//! assert!(table.contains("| mount | | at most 2 s | not measured |"));
//! ```

use std::fmt;

/// The middle value, or the mean of the middle two. `None` if there are no values.
pub fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    let upper = values.get(values.len() / 2)?;
    Some((values[(values.len() - 1) / 2] + upper) / 2.0)
}

/// The bound that a figure should keep.
#[derive(Debug, Clone, Copy)]
pub enum Goal {
    /// This or more.
    AtLeast(f64),
    /// This or less.
    AtMost(f64),
}

/// A table with one row for each target.
#[derive(Debug, Default)]
pub struct Verdicts(Vec<String>);

impl Verdicts {
    /// Adds a row. `unit` is printed straight after each number.
    pub fn add(&mut self, what: &str, measured: Option<f64>, goal: Goal, unit: &str) {
        let (words, bound, met) = match goal {
            Goal::AtLeast(bound) => ("at least", bound, measured.map(|value| value >= bound)),
            Goal::AtMost(bound) => ("at most", bound, measured.map(|value| value <= bound)),
        };
        let verdict = met.map_or("not measured", |met| if met { "met" } else { "**not met**" });
        let measured = measured.map_or(String::new(), |value| format!("{value:.2}{unit} "));
        self.0.push(format!("| {what} | {measured}| {words} {bound}{unit} | {verdict} |"));
    }
}

impl fmt::Display for Verdicts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "| Target | Measured | Goal | Verdict |\n|---|--:|---|---|")?;
        self.0.iter().try_for_each(|row| writeln!(f, "{row}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_of_an_even_count_is_between_the_middle_two() {
        assert_eq!(median([]), None);
        assert_eq!(median([7.0]), Some(7.0));
        assert_eq!(median([9.0, 1.0, 2.0, 4.0]), Some(3.0));
    }
}
