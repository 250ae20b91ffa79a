//! How an error reaches the user: a message, a hint and an exit status.

use std::process::ExitCode;

use clap::builder::StyledStr;
use clap::error::{ContextKind, ContextValue};

use super::hint::{hint, salvage_hint};
use super::stderr::say;
use super::stdout;
use super::text::escape_line;
use crate::error::{ClosedStdout, Hinted, describe, is_bad_usage, store_error};

const BAD_USAGE: u8 = 2;

/// Ends a run in which clap gave help, or refused the arguments.
pub(crate) fn report_unparsed(error: clap::Error) -> ExitCode {
    if !error.use_stderr() {
        // Help and the version quote no argument.
        return exit_status(error.print().map_err(stdout::write_failed));
    }
    complain(error);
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
    say(format_args!("error: {}", describe(error)));
    let first = own_hint.or_else(|| hint(error));
    for hint in first.into_iter().chain(store_error(error).and_then(salvage_hint)) {
        say(format_args!("hint: {hint}"));
    }
    if is_bad_usage(error) { ExitCode::from(BAD_USAGE) } else { ExitCode::FAILURE }
}

/// Prints clap's complaint. It loses its colours, which could not be told from an argument's.
fn complain(mut error: clap::Error) {
    // Before rendering, which would drop an argument's escapes and keep its newlines.
    let quoted: Vec<_> = error.context().map(|(kind, value)| (kind, value.clone())).collect();
    for (kind, value) in quoted {
        let ContextValue::String(raw) = value else { continue };
        let escaped = escape_line(&raw);
        if let Some(ContextValue::StyledStrs(tips)) = error.get(ContextKind::Suggested) {
            let requote = |tip: &StyledStr| tip.ansi().to_string().replace(&raw, &escaped).into();
            let tips = ContextValue::StyledStrs(tips.iter().map(requote).collect());
            error.insert(ContextKind::Suggested, tips);
        }
        error.insert(kind, ContextValue::String(escaped));
    }
    error.render().to_string().lines().for_each(say);
}
