//! A quick, seeded stand-in for `cargo xtask fuzz`.

use std::collections::BTreeSet;

use bluestore_fuzz::Outcome::{Accepted, Refused};
use bluestore_fuzz::Target::{self, Archive, BlueFs, Cluster, Journal, Label, Nbd, Rows, Socket};
use fastrand::Rng;
use rstest::rstest;

const TRIES: usize = 600;

fn mutate(input: &mut Vec<u8>, rng: &mut Rng) {
    let bytes = match rng.u8(..6) {
        0 => vec![rng.u8(..10)],
        1 => vec![rng.u8(..)],
        2 => (1_u64 << rng.u8(..64)).to_le_bytes().to_vec(),
        3 => (u64::MAX << rng.u8(..13)).to_le_bytes().to_vec(),
        4 => vec![0xff; rng.usize(1..9)],
        _ => return input.truncate(rng.usize(1..=input.len())),
    };
    let at = rng.usize(..input.len());
    input[at..].iter_mut().zip(bytes).for_each(|(old, new)| *old = new);
}

#[rstest]
fn changed_inputs_are_accepted_or_refused(
    #[values(Label, Journal, Rows, BlueFs, Archive, Nbd, Socket, Cluster)] target: Target,
) {
    let (seeds, mut rng) = (target.seeds().unwrap(), Rng::with_seed(1));
    assert_eq!(target.run(&seeds[0]).unwrap(), Accepted);
    let mut outcomes = BTreeSet::new();
    for seed in seeds.iter().cycle().take(TRIES) {
        let mut input = seed.clone();
        (0..rng.u8(1..3)).for_each(|_| mutate(&mut input, &mut rng));
        outcomes.insert(target.run(&input).unwrap());
    }
    assert_eq!(outcomes, [Accepted, Refused].into());
}
