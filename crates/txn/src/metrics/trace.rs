//! Watching single transactions.

use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::time::Instant;

use bluestore_sync::Mutex;
use strum::{EnumCount, VariantArray};

use crate::seq::{Seq, SequencerId};
use crate::state::State;

/// Is shown each transaction when it is done. Set one in [`Options`](crate::Options).
pub trait Tracer: Send + Sync {
    /// Runs on the engine's threads, so it must not wait for the engine.
    fn record(&self, timeline: &Timeline<'_>);
}

/// When one transaction was in which state.
#[derive(Debug)]
pub struct Timeline<'a> {
    pub(crate) sequencer: SequencerId,
    pub(crate) seq: Seq,
    pub(crate) entered: &'a [Option<Instant>; State::COUNT],
}

impl<'a> Timeline<'a> {
    /// Its sequencer, counted from 0 in the order of their making.
    pub fn sequencer(&self) -> u64 {
        self.sequencer.0
    }

    /// Its number on that sequencer.
    pub fn seq(&self) -> Seq {
        self.seq
    }

    /// The states that it went through, in order.
    pub fn spans(&self) -> impl Iterator<Item = (State, Range<Instant>)> {
        let states = State::VARIANTS.iter().zip(self.entered);
        let entries = states.filter_map(|(&state, &at)| Some((state, at?)));
        entries.clone().zip(entries.skip(1)).map(|((state, start), (_, end))| (state, start..end))
    }
}

/// A [`Tracer`] that writes Chrome's trace format, which Perfetto opens. Each sequencer is a
/// process, and each transaction a slice with its states inside.
#[derive(derive_more::Debug)]
#[debug("ChromeTrace")]
pub struct ChromeTrace {
    origin: Instant,
    /// The first error stands in for the writer; `None` once finished.
    out: Mutex<Option<io::Result<Output>>>,
}

type Output = BufWriter<Box<dyn Write + Send>>;

impl ChromeTrace {
    /// Starts a trace.
    pub fn new(out: impl Write + Send + 'static) -> Self {
        let mut out = BufWriter::new(Box::new(out) as Box<dyn Write + Send>);
        // Every later event then starts with a comma.
        let first = r#"[{"ph":"i","s":"g","name":"start","pid":0,"tid":0,"ts":0}"#;
        let out = out.write_all(first.as_bytes()).map(|()| out);
        Self { origin: Instant::now(), out: Mutex::new(Some(out)) }
    }

    /// Ends the trace, and reports the first error that writing it met.
    pub fn finish(&self) -> io::Result<()> {
        let Some(out) = self.out.lock().take() else { return Ok(()) };
        let mut out = out?;
        out.write_all(b"\n]\n")?;
        out.flush()
    }

    fn write(&self, out: &mut impl Write, timeline: &Timeline<'_>) -> io::Result<()> {
        let (pid, seq) = (timeline.sequencer() + 1, timeline.seq.0);
        if seq == 1 {
            let name = format!(r#"{{"name":"sequencer {}"}}"#, timeline.sequencer());
            write!(
                out,
                ",\n{{\"ph\":\"M\",\"name\":\"process_name\",\"pid\":{pid},\"args\":{name}}}"
            )?;
        }
        let mut event = |phase: char, name: &dyn std::fmt::Display, at: Instant| {
            let ts = (at - self.origin).as_secs_f64() * 1e6;
            write!(out, ",\n{{\"ph\":\"{phase}\",\"cat\":\"txn\",\"name\":\"{name}\",")?;
            write!(out, r#""pid":{pid},"tid":{pid},"id2":{{"local":"{seq:#x}"}},"ts":{ts:.3}}}"#)
        };
        let mut last = None;
        for (state, span) in timeline.spans() {
            if last.replace(span.end).is_none() {
                event('b', &"transaction", span.start)?;
            }
            event('b', &format_args!("{state:?}"), span.start)?;
            event('e', &format_args!("{state:?}"), span.end)?;
        }
        last.map_or(Ok(()), |end| event('e', &"transaction", end))
    }
}

impl Tracer for ChromeTrace {
    fn record(&self, timeline: &Timeline<'_>) {
        let mut slot = self.out.lock();
        if let Some(Ok(out)) = &mut *slot
            && let Err(error) = self.write(out, timeline)
        {
            *slot = Some(Err(error));
        }
    }
}
