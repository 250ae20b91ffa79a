//! The checker itself: it must notice each way of being wrong.

use anyhow::Result;
use bluestore::{CommitMode, Store};
use bluestore_crash::{History, Model, Op, Step, Ticket, Violation, transaction};

use crate::bench::Bench;
use crate::write;

fn mounted() -> Result<(Bench, Store, History)> {
    let bench = Bench::new(CommitMode::Journal)?;
    let store = bench.mount()?;
    let history = History::new(Model::load(&store)?);
    Ok((bench, store, history))
}

fn record(history: &mut History, op: Op) -> Result<Ticket> {
    let after = history.model().after(&Step::Submit("c", vec![op]))?;
    Ok(history.record(&["c"], after))
}

#[test]
fn a_transaction_may_be_lost_only_until_it_is_acknowledged() -> Result<()> {
    let (_bench, mut store, mut history) = mounted()?;
    let ticket = record(&mut history, write("o", 0, 1, 10))?;
    assert_eq!(history.clone().check(&mut store)?, 1);
    history.acknowledge(ticket);
    assert!(matches!(history.check(&mut store), Err(Violation::NotAPrefix { .. })));
    Ok(())
}

#[test]
fn a_later_transaction_without_an_earlier_is_no_prefix() -> Result<()> {
    let (_bench, mut store, mut history) = mounted()?;
    record(&mut history, write("first", 0, 1, 10))?;
    record(&mut history, write("second", 0, 2, 10))?;
    store.commit("c", &transaction(&[write("second", 0, 2, 10)]))?;
    assert!(matches!(history.check(&mut store), Err(Violation::NotAPrefix { .. })));
    Ok(())
}

#[test]
fn half_a_merge_is_noticed() -> Result<()> {
    let (_bench, mut store, mut history) = mounted()?;
    history.record(&["c", "d"], history.model().after(&Step::Merge("c", "d"))?);
    store.commit("d", &transaction(&[Op::CreateCollection]))?;
    assert!(matches!(history.check(&mut store), Err(Violation::WrongAnswer(_))));
    Ok(())
}

#[test]
fn data_that_did_not_land_is_noticed() -> Result<()> {
    let (bench, mut store, mut history) = mounted()?;
    record(&mut history, write("o", 0, 1, 4096))?;
    store.commit("c", &transaction(&[write("o", 0, 1, 4096)]))?;
    bench.device.poke(store.placements("c", "o", 0..10, 1)?[0].physical[0].start, &[0; 10])?;
    assert!(matches!(history.check(&mut store), Err(Violation::Fsck(_))));
    Ok(())
}
