//! The commands that move data: `defrag` and `shrink`.

use std::num::NonZeroU64;

use anyhow::{Result, ensure};
use bluestore::{DefragEffort, Defragged, Label, Options, Pace, Store};
use serde_json::json;

use super::check::parse_rate;
use crate::args::Size;
use crate::console::progress;
use crate::console::stdout::ReportArgs;
use crate::console::text::bytes;
use crate::error::is_bad_usage;
use crate::mount::args::StoreArgs;
use crate::mount::{retry_while_locked, slot};

/// Join fragmented objects, compress what their collections ask for, and free long runs
///
/// This works on a store that is being served, and can be interrupted at any time. Data that clones
/// share stays where it is.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  bluestore defrag store --rate 50M")]
pub(crate) struct DefragArgs {
    #[command(flatten)]
    store: StoreArgs,

    /// Read at most this many bytes a second [default: 8M for a served store, else no limit]
    #[arg(long, value_name = "SIZE", value_parser = parse_rate)]
    rate: Option<NonZeroU64>,

    #[command(flatten)]
    report: ReportArgs,
}

pub(crate) fn defrag(args: DefragArgs) -> Result<()> {
    let (done, allocated) = args.store.with(|store| {
        let (before, mut done) = (store.statfs()?, Defragged::default());
        let is_served = !args.store.is_mounted.get();
        let mut pace =
            Pace::new(args.rate.or(is_served.then_some(bluestore::BackgroundDefrag::RATE)));
        let progress = progress::bytes("defragmenting", Some(before.stored));
        while !done.is_done {
            let step = store.defrag_step(DefragEffort::Thorough)?;
            progress.inc(step.examined);
            done += step;
            pace.step(step.read);
        }
        Ok((done, [before.allocated, store.statfs()?.allocated]))
    })?;
    let (Defragged { moved, left_for_space, left_in_use, left_damaged, .. }, [before, after]) =
        (done, allocated);
    let mut fields = vec![
        ("moved", bytes(moved)),
        ("allocated", format!("{}, was {}", bytes(after), bytes(before))),
    ];
    let left = [
        (left_for_space, "for lack of free space"),
        (left_in_use, "that a reader or a writer was using: run this again later"),
        (left_damaged, "that is damaged: `bluestore scrub` lists it"),
    ];
    let left = left.into_iter().filter(|&(len, _)| len > 0);
    fields.extend(left.map(|(len, why)| ("left", format!("{} {why}", bytes(len)))));
    let value = json!({
        "moved": moved,
        "allocated_before": before,
        "allocated": after,
        "left": {"for_space": left_for_space, "in_use": left_in_use, "damaged": left_damaged},
    });
    args.report.print(&value, &fields)
}

/// Make a store smaller, by moving the data at its end
///
/// The store must not be served. Its file shrinks too; a block device is made smaller with its own
/// tools afterwards. After an interruption the store is whole, and this can be run again.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  bluestore shrink store --size 10G")]
pub(crate) struct ShrinkArgs {
    #[command(flatten)]
    store: StoreArgs,

    /// The new size, in all
    #[arg(long, value_parser = Size::parse_absolute)]
    size: Size,

    #[command(flatten)]
    report: ReportArgs,
}

pub(crate) fn shrink(ShrinkArgs { store, size, report }: ShrinkArgs) -> Result<()> {
    let options = store.options(Options::default())?;
    slot::check_writable(&options)?;
    ensure!(store.connect()?.is_none(), "the store is being served: stop its server first");
    let (progress, old) = (progress::bytes("moving", None), Label::at(&store.path, &options)?.size);
    retry_while_locked(|| {
        Store::shrink(&store.path, size.bytes(), &options, |it| progress.inc(it))
    })
    .map_err(anyhow::Error::from)
    .map_err(|error| if is_bad_usage(&error) { size.explain(error) } else { error })?;
    let (moved, new) = (progress.position(), Label::at(&store.path, &options)?.size);
    drop(progress);
    let fields = [("size", format!("{}, was {}", bytes(new), bytes(old))), ("moved", bytes(moved))];
    report.print(&json!({"size": new, "size_before": old, "moved": moved}), &fields)
}
