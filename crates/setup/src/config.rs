//! Tells cargo where the library is.

use std::ffi::OsStr;
use std::path::Path;
use std::{fs, io};

use anyhow::{Context, Result};
use toml_edit::{Array, DocumentMut, InlineTable, Item, Value, value};

/// In `.cargo`. It has this machine's path, so it stays out of the project's own config, and of git.
const LOCAL: &str = "bluestore.toml";

/// Writes a cargo config that sets the variables of `environment`.
pub fn write_local_config(path: &Path, environment: &[(&str, &OsStr)]) -> Result<()> {
    let mut config = String::from("[env]\n");
    for (name, text) in environment {
        config += &format!(
            "{name} = {}\n",
            Value::from(text.to_str().context("the cache's path is not UTF-8")?)
        );
    }
    edit(path, |_| Ok(config))
}

/// Gives the workspace at `root` the `environment`, and keeps all that its config had.
pub fn include_in_project(root: &Path, environment: &[(&str, &OsStr)]) -> Result<()> {
    let folder = root.join(".cargo");
    fs::create_dir_all(&folder).with_context(|| format!("cannot create {}", folder.display()))?;
    // If there are both, cargo reads the one with the old name.
    let config = Some(folder.join("config")).filter(|old| old.exists());
    edit(&config.unwrap_or(folder.join("config.toml")), with_include)?;
    write_local_config(&folder.join(LOCAL), environment)?;
    edit(&folder.join(".gitignore"), |old| {
        let gap = if old.is_empty() || old.ends_with('\n') { "" } else { "\n" };
        Ok(if old.lines().any(|line| line == LOCAL) {
            old.into()
        } else {
            format!("{old}{gap}{LOCAL}\n")
        })
    })
}

fn with_include(config: &str) -> Result<String> {
    let mut config: DocumentMut = config.parse()?;
    let includes = config.entry("include").or_insert(value(Array::new()));
    if includes.to_string().contains(LOCAL) {
        return Ok(config.to_string());
    }
    let ours = InlineTable::from_iter([("path", Value::from(LOCAL)), ("optional", true.into())]);
    match includes {
        Item::ArrayOfTables(tables) => tables.push(ours.into_table()),
        other => other.as_array_mut().context("its `include` is not a list")?.push(ours),
    }
    Ok(config.to_string())
}

/// A missing file counts as empty. One that would not change is not touched.
fn edit(path: &Path, change: impl FnOnce(&str) -> Result<String>) -> Result<()> {
    let edit = || {
        let old = match fs::read_to_string(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
            old => old?,
        };
        let new = change(&old)?;
        if new != old {
            fs::write(path, new)?;
        }
        anyhow::Ok(())
    };
    edit().with_context(|| format!("cannot change {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_projects_own_config_is_kept_and_a_second_run_changes_nothing() -> Result<()> {
        let root = tempfile::tempdir()?;
        let [config, ignore, local] =
            ["config.toml", ".gitignore", LOCAL].map(|it| root.path().join(".cargo").join(it));
        fs::create_dir(root.path().join(".cargo"))?;
        fs::write(&config, "# Mine.\n[alias]\nb = \"build\"\n")?;
        fs::write(&ignore, "x")?;
        for _ in 0..2 {
            include_in_project(root.path(), &[("ROCKSDB_LIB_DIR", "/a \"b\"".as_ref())])?;
            let expected = "include = [{ path = \"bluestore.toml\", optional = true }]\n# Mine.\n[alias]\nb = \"build\"\n";
            assert_eq!(fs::read_to_string(&config)?, expected);
            assert_eq!(fs::read_to_string(&ignore)?, "x\nbluestore.toml\n");
            let local: DocumentMut = fs::read_to_string(&local)?.parse()?;
            assert_eq!(local["env"]["ROCKSDB_LIB_DIR"].as_str(), Some("/a \"b\""));
        }
        fs::write(&config, "not toml")?;
        assert!(include_in_project(root.path(), &[]).is_err());
        assert_eq!(fs::read_to_string(&config)?, "not toml");
        Ok(())
    }
}
