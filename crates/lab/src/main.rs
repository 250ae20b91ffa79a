//! `cargo xtask lab`: the lab with the built-in parts.

fn main() -> std::process::ExitCode {
    bluestore_lab::main(&bluestore_lab::Lab::new())
}
