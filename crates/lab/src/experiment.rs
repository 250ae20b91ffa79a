//! An experiment's file, and the combinations that it stands for.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use toml::{Table, Value};

use crate::settings::is_same_name;

const MAX_RUNS: usize = 100_000;

/// What to run, and what to show of it. It parses from TOML.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Experiment {
    #[serde(default)]
    pub(crate) title: String,
    #[serde(default = "three_seeds")]
    pub(crate) seeds: Vec<u64>,
    /// The figures in the printed table. All, if there are none.
    #[serde(default)]
    pub(crate) show: Vec<String>,
    #[serde(default)]
    settings: Table,
    #[serde(default, skip_serializing)]
    matrix: Table,
    #[serde(default, rename = "plot")]
    pub(crate) plots: Vec<Plot>,
    /// Of the run that wrote this copy.
    #[serde(default)]
    pub(crate) record: Table,
}

fn three_seeds() -> Vec<u64> {
    vec![1, 2, 3]
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Plot {
    pub(crate) file: String,
    pub(crate) title: Option<String>,
    #[serde(default)]
    pub(crate) style: Style,
    pub(crate) y: Names,
    pub(crate) y_label: Option<String>,
    #[serde(default)]
    pub(crate) x: Names,
    pub(crate) x_label: Option<String>,
    #[serde(default)]
    pub(crate) series: Names,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Style {
    #[default]
    Bars,
    Stacked,
    Lines,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a name, or a list of names")]
pub(crate) enum Names {
    One(String),
    Many(Vec<String>),
}

impl Default for Names {
    fn default() -> Self {
        Self::Many(Vec::new())
    }
}

impl Names {
    pub(crate) fn all(&self) -> &[String] {
        match self {
            Self::One(name) => std::slice::from_ref(name),
            Self::Many(names) => names,
        }
    }
}

/// One value from each axis.
#[derive(Clone, Debug, Default)]
pub(crate) struct Combination {
    pub(crate) labels: Vec<String>,
    pub(crate) settings: BTreeMap<String, String>,
}

impl FromStr for Experiment {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(toml::from_str(text)?)
    }
}

impl Experiment {
    /// Reads a TOML file.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        let read = || fs::read_to_string(&path)?.parse();
        read().with_context(|| format!("cannot read {}", path.as_ref().display()))
    }

    /// Replaces a setting, the values of an axis, or `seeds`. Several values make an axis.
    pub fn set(&mut self, name: &str, values: &[&str]) -> Result<()> {
        if name == "seeds" {
            let seeds = values.iter().map(|seed| seed.parse::<u32>().map(u64::from));
            self.seeds = seeds.collect::<Result<_, _>>().context("seeds are whole numbers")?;
            return Ok(());
        }
        // It overrides the named groups of other axes too.
        for (_, axis) in self.matrix.iter_mut().filter(|(axis, _)| *axis != name) {
            let groups = axis.as_array_mut().into_iter().flatten().filter_map(Value::as_table_mut);
            groups.for_each(|group| drop(group.remove(name)));
        }
        if let ([value], None) = (values, self.matrix.get(name)) {
            self.settings.insert(name.into(), (*value).into());
            return Ok(());
        }
        let old = self.matrix.get(name).map_or(&[][..], values_of);
        let choose = |&text: &&str| {
            let label = |value: &Value| value.get("name").and_then(|it| text_of("name", it).ok());
            let group = old.iter().find(|it| label(it).is_some_and(|it| is_same_name(&it, text)));
            group.cloned().unwrap_or(text.into())
        };
        let new = values.iter().map(choose).collect();
        self.matrix.insert(name.into(), Value::Array(new));
        Ok(())
    }

    pub(crate) fn to_toml(&self) -> Result<String> {
        // The serializer would move the axes that have tables behind the others.
        let line = |(name, axis): (&String, &Value)| format!("{} = {axis}\n", Value::from(&**name));
        let axes: String = self.matrix.iter().map(line).collect();
        Ok(format!("{}\n[matrix]\n{axes}", toml::to_string(self)?))
    }

    pub(crate) fn axes(&self) -> Vec<String> {
        self.matrix.keys().cloned().collect()
    }

    /// The last axis changes fastest.
    pub(crate) fn combinations(&self) -> Result<Vec<Combination>> {
        let seeds = self.seeds.iter().collect::<BTreeSet<_>>().len();
        ensure!(seeds > 0 && seeds == self.seeds.len(), "give at least one seed, and none twice");
        let lens = self.matrix.values().map(|axis| values_of(axis).len());
        let runs = lens.fold(seeds, usize::saturating_mul);
        ensure!(runs <= MAX_RUNS, "the experiment has more than the limit of {MAX_RUNS} runs");

        let mut all = vec![Combination::default()];
        for (name, axis) in &self.matrix {
            let choices = choices_of(name, axis)?;
            let pairs = all.iter().flat_map(|so_far| choices.iter().map(move |it| (so_far, it)));
            all = pairs.map(|(so_far, choice)| so_far.and(choice)).collect::<Result<_>>()?;
        }
        for (name, value) in &self.settings {
            let text = text_of(name, value)?;
            all.iter_mut()
                .for_each(|it| _ = it.settings.entry(name.clone()).or_insert(text.clone()));
        }
        Ok(all)
    }
}

impl Combination {
    fn and(&self, other: &Self) -> Result<Self> {
        let mut both = self.clone();
        both.labels.extend_from_slice(&other.labels);
        for (name, value) in other.settings.clone() {
            ensure!(!both.settings.contains_key(&name), "two axes of the matrix set {name}");
            both.settings.insert(name, value);
        }
        Ok(both)
    }
}

fn values_of(axis: &Value) -> &[Value] {
    axis.as_array().map_or(std::slice::from_ref(axis), Vec::as_slice)
}

/// A value sets what the axis is named for. A table sets several things, and has a `name`.
fn choices_of(axis: &str, values: &Value) -> Result<Vec<Combination>> {
    let (mut choices, mut labels) = (Vec::new(), BTreeSet::new());
    for value in values_of(values) {
        let mut settings = BTreeMap::new();
        let label = if let Value::Table(group) = value {
            for (name, value) in group {
                settings.insert(name.clone(), text_of(name, value)?);
            }
            settings.remove("name").with_context(|| format!("each table in {axis} needs a name"))?
        } else {
            settings.entry(axis.to_owned()).or_insert(text_of(axis, value)?).clone()
        };
        ensure!(labels.insert(label.clone()), "{axis} has {label:?} twice");
        choices.push(Combination { labels: vec![label], settings });
    }
    ensure!(!choices.is_empty(), "{axis} has no values");
    Ok(choices)
}

fn text_of(name: &str, value: &Value) -> Result<String> {
    match value {
        Value::String(text) if text.contains(char::is_control) => {
            bail!("{name} has a control character: {text:?}")
        }
        Value::String(text) => Ok(text.clone()),
        Value::Integer(_) | Value::Float(_) | Value::Boolean(_) => Ok(value.to_string()),
        _ => bail!("{name} must be one string, number or flag; a list of them belongs in [matrix]"),
    }
}
