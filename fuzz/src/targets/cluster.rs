//! Each piece of the input is a frame that a caller sends to a node of its own. That must not stop.

use anyhow::Result;
use bluestore::Bytes;
use bluestore_replica::fuzzing::{answer_frames, sound_frames};

use crate::input::{join, pieces};
use crate::specimen::Specimen;
use crate::{Outcome, panics, requests};

pub(crate) fn seeds() -> Result<Vec<Vec<u8>>> {
    Ok(vec![join(sound_frames(requests::changes(), requests::reads())?)])
}

pub(crate) fn run(input: &[u8]) -> Result<Outcome> {
    let (store, frames) = (Specimen::empty()?.mount()?, pieces(input).map(Bytes::copy_from_slice));
    let answered = panics::assert_none_during(|| answer_frames(store, frames.collect()));
    Ok(Outcome::of(answered.expect("the node goes on")))
}
