//! The settings of one combination, and which of them have been asked for.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::fs::File;
use std::path::PathBuf;
use std::rc::Rc;
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, ensure};

/// The values that an experiment gives to one combination, by name.
///
/// Each part takes what it needs. An experiment is refused if it has a setting that nothing takes, so
/// take yours while the run is being prepared. A default is given as the text that a user would write.
#[derive(Clone, Debug)]
pub struct Settings {
    values: Rc<BTreeMap<String, String>>,
    usage: Rc<RefCell<Usage>>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Usage {
    pub(crate) asked_for: BTreeSet<String>,
    /// Those that stood in for a value.
    pub(crate) defaults: BTreeMap<String, String>,
    pub(crate) files: BTreeSet<PathBuf>,
}

impl Settings {
    pub(crate) fn new(values: BTreeMap<String, String>, usage: Rc<RefCell<Usage>>) -> Self {
        Self { values: Rc::new(values), usage }
    }

    /// The value as it was written, if there is one.
    pub fn text(&self, name: &str) -> Option<&str> {
        self.usage.borrow_mut().asked_for.insert(name.to_owned());
        self.values.get(name).map(String::as_str)
    }

    /// The value or the default, as `parse` reads it.
    pub fn parsed<T>(
        &self,
        name: &str,
        default: &str,
        parse: impl FnOnce(&str) -> Result<T>,
    ) -> Result<T> {
        let text = self.text(name).unwrap_or_else(|| {
            self.usage.borrow_mut().defaults.insert(name.to_owned(), default.to_owned());
            default
        });
        parse(text).with_context(|| format!("{name} cannot be {text:?}"))
    }

    /// A number, `true` or `false`, or anything else that parses.
    pub fn get<T: FromStr<Err: Display>>(&self, name: &str, default: &str) -> Result<T> {
        self.parsed(name, default, |text| text.trim().parse().map_err(|error| anyhow!("{error}")))
    }

    /// A number of bytes, such as `4096`, `4k` or `1.5G`.
    pub fn size(&self, name: &str, default: &str) -> Result<u64> {
        self.parsed(name, default, |text| Ok(bluestore::parse_size(text)?))
    }

    /// A percentage. It needs its `%`, since 0.5 could be a half or a two-hundredth.
    pub fn percent<T: FromStr<Err: Display>>(&self, name: &str, default: &str) -> Result<T> {
        self.parsed(name, default, |text| {
            let number = text.trim().strip_suffix('%');
            let number = number.context("expected a percentage, such as \"7%\"")?;
            number.trim().parse().map_err(|error| anyhow!("{error}"))
        })
    }

    /// The choice that the value names, in any letter case.
    pub fn choice<N: Display, T>(
        &self,
        name: &str,
        default: &str,
        choices: impl IntoIterator<Item = (N, T)>,
    ) -> Result<T> {
        self.parsed(name, default, |text| {
            let mut names = Vec::new();
            for (name, choice) in choices {
                if is_same_name(&name.to_string(), text) {
                    return Ok(choice);
                }
                names.push(name.to_string());
            }
            Err(anyhow!("choose from {}", names.join(", ")))
        })
    }

    /// The file that the value names, if there is one. It is noted in the experiment's record.
    pub fn file(&self, name: &str) -> Result<Option<File>> {
        let Some(path) = self.text(name) else { return Ok(None) };
        let cannot_open = || format!("cannot open {path:?}, which {name} names");
        let is_file = std::fs::metadata(path).with_context(cannot_open)?.is_file();
        ensure!(is_file, "{name} must name a regular file, since every run reads it anew");
        self.usage.borrow_mut().files.insert(path.into());
        File::open(path).map(Some).with_context(cannot_open)
    }
}

pub(crate) fn is_same_name(a: &str, b: &str) -> bool {
    a.trim().replace('-', "_").eq_ignore_ascii_case(&b.trim().replace('-', "_"))
}
