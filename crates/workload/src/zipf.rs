//! Zipf's distribution, drawn as in Gray et al., "Quickly Generating Billion-Record Synthetic
//! Databases" (SIGMOD 1994).

use fastrand::Rng;

/// YCSB's skew.
const THETA: f64 = 0.99;

/// Draws a rank below `count`. The chance of rank `r` is in proportion to `1 / (r + 1)^THETA`.
pub(crate) struct Zipf {
    count: u64,
    zeta: f64,
    zeta_of_two: f64,
    eta: f64,
}

impl Zipf {
    pub(crate) fn new(count: u64) -> Self {
        let (zeta, zeta_of_two) = (zeta(count), zeta(2));
        let eta = (1.0 - (2.0 / count as f64).powf(1.0 - THETA)) / (1.0 - zeta_of_two / zeta);
        Self { count, zeta, zeta_of_two, eta }
    }

    pub(crate) fn draw(&self, rng: &mut Rng) -> u64 {
        let uniform = rng.f64();
        let rank = match uniform * self.zeta {
            ..1.0 => 0,
            weight if weight < self.zeta_of_two => 1,
            _ => {
                let share = (self.eta * (uniform - 1.0) + 1.0).powf(1.0 / (1.0 - THETA));
                (self.count as f64 * share) as u64
            }
        };
        rank.min(self.count - 1)
    }
}

/// The sum of all weights. Past the first few terms, an integral stands in for it.
fn zeta(count: u64) -> f64 {
    let exact = count.min(64);
    let integral = |to: u64| (to as f64 + 0.5).powf(1.0 - THETA) / (1.0 - THETA);
    (1..=exact).map(|rank| (rank as f64).powf(-THETA)).sum::<f64>()
        + (integral(count) - integral(exact))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_weights_of_ten_billion_ranks_add_up_as_in_ycsb() {
        assert!((zeta(10_000_000_000) - 26.469_028).abs() < 1e-4);
    }

    #[test]
    fn ranks_come_as_often_as_their_weights_say() {
        let (zipf, mut rng, mut counts) = (Zipf::new(1000), Rng::with_seed(1), [0.0; 1000]);
        (0..100_000).for_each(|_| counts[zipf.draw(&mut rng) as usize] += 1e-5);
        for first in [1, 2, 10, 100, 500] {
            let share: f64 = counts[..first].iter().sum();
            assert!((share - zeta(first as u64) / zeta(1000)).abs() < 0.02, "{first}: {share}");
        }
        assert_eq!(Zipf::new(1).draw(&mut rng), 0);
    }
}
