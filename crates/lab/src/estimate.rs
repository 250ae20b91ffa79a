//! The mean over seeds, and how far to trust it.

/// The 97.5th percentile of Student's t, for 1 to 10 degrees of freedom.
const T: [f64; 10] = [12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228];

/// A figure over the runs of one combination.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Estimate {
    /// How many runs gave the figure.
    pub runs: usize,
    /// Their mean.
    pub mean: f64,
    /// Half the width of the mean's 95% confidence interval, by Student's t. One run gives none.
    pub margin: Option<f64>,
}

impl Estimate {
    pub(crate) fn of(values: &[f64]) -> Option<Self> {
        let (runs, freedom) = (values.len(), values.len().checked_sub(1)?);
        let mean = values.iter().sum::<f64>() / runs as f64;
        let squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
        let margin = (freedom > 0).then(|| t(freedom) * (squares / (freedom * runs) as f64).sqrt());
        Some(Self { runs, mean, margin })
    }
}

/// Past the table, the expansion of Abramowitz and Stegun's 26.7.5 has its three decimals.
fn t(freedom: usize) -> f64 {
    let n = freedom as f64;
    T.get(freedom - 1).copied().unwrap_or(1.959_96 + (2.372_27 + (2.822_5 + 2.555_8 / n) / n) / n)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_interval_is_students() {
        let Estimate { mean, margin, .. } = Estimate::of(&[1.0, 2.0, 6.0]).unwrap();
        assert!(mean == 3.0 && (margin.unwrap() - 6.573).abs() < 0.001, "{margin:?}");
        assert_eq!(Estimate::of(&[5.0]).unwrap().margin, None);
        assert_eq!(Estimate::of(&[]), None);
        for (freedom, expected) in [(11, 2.201), (30, 2.042), (120, 1.980)] {
            assert!((t(freedom) - expected).abs() < 0.001, "{freedom}");
        }
    }
}
