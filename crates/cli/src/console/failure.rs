//! How an error reaches the user: a message, a hint and an exit status.

use std::process::ExitCode;

use bluestore::{Error, ErrorKind, Escaped, RemoteCause};

use super::clap_output;
use super::hint::{FOR_ONE_STORE, hint, salvage_hint};
use super::stderr::say;
use crate::error::{ClosedStdout, Hinted, LostBatch, NeedsOneStore, Usage, is_broken_pipe};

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
    let (error, own_hint) = Hinted::split(error);
    let cause = cause::<Error>(error);
    let cut_short =
        is_broken_pipe(error).then_some("the reader stopped early, and has only a part");
    let first = own_hint.or(cut_short).or_else(|| hint(cause?));
    #[cfg(feature = "cluster")]
    let first = first.or_else(|| super::hint::cluster_hint(self::cause(error)?));
    let first = first.or(error.is::<NeedsOneStore>().then_some(FOR_ONE_STORE));
    say(format_args!("error: {}", describe(error)));
    for hint in first.into_iter().chain(cause.and_then(salvage_hint)) {
        say(format_args!("hint: {hint}"));
    }
    if is_bad_usage(error) { ExitCode::from(BAD_USAGE) } else { ExitCode::FAILURE }
}

fn cause<T: std::error::Error + 'static>(error: &anyhow::Error) -> Option<&T> {
    error.chain().find_map(|cause| cause.downcast_ref())
}

pub(crate) fn is_bad_usage(error: &anyhow::Error) -> bool {
    use ErrorKind::{BadCollectionName, BadValue, SameCollection, Unsupported};
    let kind = cause(error).map(Error::kind);
    error.is::<Usage>()
        || error.is::<NeedsOneStore>()
        || matches!(
            kind,
            Some(BadValue { .. } | BadCollectionName | SameCollection | Unsupported(_))
        )
}

/// Makes plain text of a refusal that is about one file alone, so that the others are still tried.
pub(crate) fn blame_file(error: anyhow::Error) -> anyhow::Error {
    use ErrorKind::{NoSpace, Remote, TooLarge};
    match cause(&error).map(Error::kind) {
        // A batch is not one file.
        Some(NoSpace { .. } | TooLarge { .. } | Remote { cause: RemoteCause::TooLarge, .. })
            if !error.is::<LostBatch>() =>
        {
            anyhow::Error::msg(describe(&error))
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
        (None, _) if error.operation().is_none() => error.to_string(),
        (None, _) => kind.to_string(),
    }
}
