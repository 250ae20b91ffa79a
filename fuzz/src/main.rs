//! Under cargo-fuzz, tries the parser that `FUZZ_TARGET` names. `cargo xtask fuzz` runs it so.
//!
//! Built by itself, `parser TARGET FOLDER` writes the target's seeds into the folder, and
//! `parser TARGET FILE` tries that input.

#![cfg_attr(fuzzing, no_main)]

use bluestore_fuzz::Target;

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let name = std::env::var("FUZZ_TARGET").expect("FUZZ_TARGET names the parser");
    name.parse::<Target>().expect("there is such a parser").run(input).expect("the setting works");
});

#[cfg(not(fuzzing))]
fn main() -> anyhow::Result<()> {
    use std::path::Path;
    use std::{env, fs};

    let arguments: Vec<_> = env::args().skip(1).collect();
    let [target, path] = &arguments[..] else { anyhow::bail!("usage: parser TARGET FOLDER|FILE") };
    let (target, path) = (target.parse::<Target>()?, Path::new(path));
    if path.is_file() {
        println!("{:?}", target.run(&fs::read(path)?)?);
        return Ok(());
    }
    fs::create_dir_all(path)?;
    for (number, seed) in target.seeds()?.iter().enumerate() {
        fs::write(path.join(format!("seed-{number}")), seed)?;
    }
    Ok(())
}
