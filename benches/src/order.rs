//! Who runs when, so that neither drift nor the wake of another run favours anyone.

/// Orders the contenders of the next round, after `round`, which counts from 1.
///
/// The members of a group are compared most closely, so they always run back to back, and take
/// turns to go first. The groups move so that none always runs in the wake of the same other.
pub fn advance<T>(groups: &mut [Vec<T>], round: u32) {
    groups.iter_mut().for_each(|group| group.reverse());
    groups.reverse();
    if round.is_multiple_of(2) {
        groups.rotate_left(1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pair_stays_together_and_takes_turns_while_the_groups_move() {
        let mut groups = ["Jj", "Rr", "D", "C"].map(|group| group.chars().collect::<Vec<_>>());
        let orders = [1, 2, 3, 4].map(|round| {
            let order = String::from_iter(groups.concat());
            advance(&mut groups, round);
            order
        });
        assert_eq!(orders, ["JjRrDC", "CDrRjJ", "RrDCJj", "jJCDrR"]);
    }
}
