//! Messages and log lines, on standard error. Each is one line, with no control character in it.

use std::fmt::Display;
use std::io::{self, Write};

use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

use super::text::escape_line;

/// Prints a message. Unlike `eprintln!`, it does not panic when nobody listens.
pub(crate) fn say(message: impl Display) {
    let line = escape_line(&message.to_string()) + "\n";
    drop(io::stderr().write_all(line.as_bytes()));
}

pub(crate) fn show_library_warnings() {
    let format = tracing_subscriber::fmt().without_time().with_target(false);
    format
        .with_max_level(LevelFilter::WARN)
        .log_internal_errors(false)
        .with_writer(LogLine::default)
        .finish()
        // It logs each message that is lost. What stops a node, the node says itself.
        .with(
            Targets::new()
                .with_default(LevelFilter::WARN)
                .with_target("openraft", LevelFilter::OFF),
        )
        .init();
}

/// Gathers the text of one log event, and says it when dropped.
#[derive(Default)]
struct LogLine(Vec<u8>);

impl Write for LogLine {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for LogLine {
    fn drop(&mut self) {
        say(String::from_utf8_lossy(self.0.strip_suffix(b"\n").unwrap_or(&self.0)));
    }
}
