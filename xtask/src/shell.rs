//! Running other programs, and telling the user about it.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

/// The top folder of the checkout.
pub(crate) fn workspace_root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask is a folder of the workspace")
}

/// Where cargo puts what it builds.
pub(crate) fn target_dir() -> PathBuf {
    let configured = std::env::var_os("CARGO_TARGET_DIR");
    workspace_root().join(configured.unwrap_or_else(|| "target".into()))
}

/// Announces a step.
pub(crate) fn step(what: &str) {
    eprintln!("==> {what}");
}

/// A cargo command that runs in the workspace.
pub(crate) fn cargo(args: &[&str]) -> Command {
    let mut command = Command::new(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    command.current_dir(workspace_root()).args(args);
    // `cargo run` describes xtask's own package in these. Build scripts that watch them would
    // rebuild whenever the user switches between plain cargo and xtask.
    for (name, _) in std::env::vars_os() {
        let name = name.to_string_lossy();
        if name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_") {
            command.env_remove(&*name);
        }
    }
    // These came from the local.toml of when xtask started, which setup may have rewritten since.
    if workspace_root().join(".cargo/local.toml").exists() {
        command.env_remove("ROCKSDB_LIB_DIR").env_remove("ROCKSDB_STATIC");
    }
    command
}

/// Runs a command to its end; any exit but 0 is an error.
pub(crate) fn run(command: &mut Command) -> Result<()> {
    let status = command.status().with_context(|| cannot_start(command))?;
    ensure!(status.success(), "`{}` failed ({status})", spelled(command));
    Ok(())
}

/// Like [`run`], and returns what the command printed.
pub(crate) fn output(command: &mut Command) -> Result<String> {
    let output =
        command.stderr(Stdio::inherit()).output().with_context(|| cannot_start(command))?;
    let said = String::from_utf8_lossy(&output.stdout).into_owned();
    ensure!(output.status.success(), "`{}` failed ({})\n{said}", spelled(command), output.status);
    Ok(said)
}

/// Runs a cargo command that builds, and returns the program of the target with this `kind` and
/// `name`.
pub(crate) fn built_program(build: &mut Command, kind: &str, name: &str) -> Result<PathBuf> {
    let built =
        build.arg("--message-format=json-render-diagnostics").stderr(Stdio::inherit()).output()?;
    ensure!(built.status.success(), "`{}` failed ({})", spelled(build), built.status);
    let messages = serde_json::Deserializer::from_slice(&built.stdout).into_iter::<Value>();
    let is_wanted = |it: &Value| it["target"]["name"] == name && it["target"]["kind"][0] == kind;
    let path = messages
        .flatten()
        .find(is_wanted)
        .and_then(|it| it["executable"].as_str().map(PathBuf::from));
    path.with_context(|| format!("cargo has built no program `{name}`"))
}

/// For tests and servers. The system's temporary folder is often a tmpfs, which has no O_DIRECT.
pub(crate) fn scratch_dir() -> Result<PathBuf> {
    let scratch = target_dir().join("tmp");
    Ok(std::fs::create_dir_all(&scratch).map(|()| scratch)?)
}

fn cannot_start(command: &Command) -> String {
    format!("cannot start `{}`", command.get_program().to_string_lossy())
}

fn spelled(command: &Command) -> String {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ")
}
