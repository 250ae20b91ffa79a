//! How an error reaches the user: a message, a hint and an exit status.

use std::process::ExitCode;

use bluestore::{Error, ErrorKind, Escaped};

use super::clap_output;
use super::hint::{FOR_ONE_STORE, cluster_hint, hint, salvage_hint};
use super::stderr::say;
use crate::error::{
    ClosedStdout, Fault, Hinted, LostBatch, NeedsOneStore, Told, Usage, is_broken_pipe,
};

const BAD_USAGE: u8 = 2;

/// Ends a run in which clap gave help, or refused the arguments.
pub(crate) fn report_unparsed(error: clap::Error) -> ExitCode {
    if !error.use_stderr() {
        return exit_status(clap_output::print_help(&error));
    }
    clap_output::complain(error);
    ExitCode::from(BAD_USAGE)
}

/// Tells the user of a failure, if `outcome` is one.
pub(crate) fn exit_status(outcome: anyhow::Result<()>) -> ExitCode {
    match outcome {
        Err(error) if !error.is::<ClosedStdout>() => report(&error),
        _ => ExitCode::SUCCESS,
    }
}

fn report(error: &anyhow::Error) -> ExitCode {
    let Told { message, hints, fault } = tell(error);
    say(format_args!("error: {message}"));
    hints.iter().for_each(|hint| say(format_args!("hint: {hint}")));
    if fault == Fault::Usage { ExitCode::from(BAD_USAGE) } else { ExitCode::FAILURE }
}

pub(crate) fn tell(error: &anyhow::Error) -> Told {
    use ErrorKind::{BadCollectionName, BadValue, NoSpace, SameCollection, TooLarge};
    let (error, own_hint) = Hinted::split(error);
    let cause = error.chain().find_map(|cause| cause.downcast_ref::<Error>());
    let served = error.chain().find_map(|cause| cause.downcast_ref::<Told>());
    let cut_short =
        is_broken_pipe(error).then_some("the reader stopped early, and has only a part");
    let in_cluster = error.chain().find_map(|it| it.downcast_ref::<bluestore_replica::Error>());
    let first =
        own_hint.or(cut_short).or_else(|| hint(cause?)).or_else(|| cluster_hint(in_cluster?));
    let first = first.or(error.is::<NeedsOneStore>().then_some(FOR_ONE_STORE));
    let hints = first.into_iter().chain(cause.and_then(salvage_hint)).map(String::from);
    let hints = hints.chain(served.into_iter().flat_map(|told| told.hints.clone())).collect();
    let fault = match cause.map(Error::kind) {
        _ if error.is::<Usage>() || error.is::<NeedsOneStore>() => Fault::Usage,
        Some(BadValue { .. } | BadCollectionName | SameCollection) => Fault::Usage,
        Some(NoSpace { .. } | TooLarge { .. }) => Fault::Size,
        _ => served.map_or(Fault::Other, |told| told.fault),
    };
    Told { message: describe(error), hints, fault }
}

/// Makes plain text of a refusal that is about one file alone, so that the others are still tried.
pub(crate) fn blame_file(error: anyhow::Error) -> anyhow::Error {
    match tell(&error) {
        // A batch is not one file.
        Told { message, fault: Fault::Size, .. } if !error.is::<LostBatch>() => {
            anyhow::Error::msg(message)
        }
        _ => error,
    }
}

/// The error and its causes on one line.
pub(crate) fn describe(error: &anyhow::Error) -> String {
    let causes = error.chain().map(|cause| match cause.downcast_ref::<Error>() {
        Some(cause) => without_operation(cause),
        None => cause.to_string(),
    });
    causes.collect::<Vec<_>>().join(": ")
}

/// The library names its own method, which is not what the user typed.
fn without_operation(error: &Error) -> String {
    let kind = error.kind();
    let object = error.object().filter(|_| !matches!(kind, ErrorKind::NoSuchCollection));
    match (error.collection().map(|name| Escaped::new(name.as_bytes())), object) {
        (Some(collection), Some(name)) => format!("{collection}/{}: {kind}", Escaped::new(name)),
        (Some(collection), None) => format!("{collection}: {kind}"),
        (None, _) => kind.to_string(),
    }
}
