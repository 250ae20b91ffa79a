//! The command line.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::{env, fs};

use anyhow::{Context, Result};
use bluestore_cost::describe_machine;
use clap::Parser;

use crate::experiment::Experiment;
use crate::lab::Lab;
use crate::output::page::Page;
use crate::output::plot::plots_of;

const EXAMPLES: &str = "\
docs/lab.md describes an experiment's file.

Examples:
  cargo xtask lab experiments/study/flash-model.toml
  cargo xtask lab experiments/ycsb.toml --set allocator=stupid,tree --set seeds=1,2
  cargo xtask lab experiments/trace.toml --set trace_file=volume.csv";

/// Runs every combination of an experiment's parts, options and workloads, once for each seed
#[derive(Parser)]
#[command(name = "lab", after_help = EXAMPLES)]
struct Args {
    /// The experiments to run, one after the other
    #[arg(value_name = "EXPERIMENT.toml", required = true)]
    experiments: Vec<PathBuf>,

    /// Replace a setting, the values of an axis, or the seeds. Several values make an axis
    #[arg(long, value_name = "NAME=VALUE,...", value_parser = parse_setting)]
    set: Vec<(String, String)>,

    /// Each experiment's results go to a folder of its name in this one
    #[arg(long, value_name = "FOLDER", default_value = "target/lab")]
    out: PathBuf,

    /// Also copy the plots to `img/` beside this Markdown page, and fill its marked places
    #[arg(long, value_name = "FILE")]
    page: Option<PathBuf>,
}

fn parse_setting(text: &str) -> Result<(String, String)> {
    let (name, values) = text.split_once('=').context("expected NAME=VALUE")?;
    Ok((name.trim().to_owned(), values.to_owned()))
}

/// Does what the process's arguments ask of `lab`, as `cargo xtask lab` does.
pub fn main(lab: &Lab) -> ExitCode {
    let args = Args::parse();
    let jobs =
        args.experiments.iter().map(|path| Job::new(path, &args)).collect::<Result<Vec<_>>>();
    match jobs.and_then(|jobs| jobs.iter().try_for_each(|job| job.run(lab))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

struct Job {
    experiment: Experiment,
    folder: PathBuf,
    page: Option<Page>,
}

impl Job {
    fn new(path: &Path, args: &Args) -> Result<Self> {
        let mut experiment = Experiment::read(path)?;
        for (name, values) in &args.set {
            experiment.set(name, &values.split(',').map(str::trim).collect::<Vec<_>>())?;
        }
        let name = path.file_stem().unwrap_or_default();
        let page = args.page.as_ref().map(|page| Page::open(page, &name.to_string_lossy()));
        Ok(Self { experiment, folder: args.out.join(name), page: page.transpose()? })
    }

    fn run(&self, lab: &Lab) -> Result<()> {
        let table = lab.run(&self.experiment, &self.folder)?.to_string();
        eprintln!("The results are in {}", self.folder.display());
        if let Some(page) = &self.page {
            self.update(page, &table)?;
        }
        match writeln!(io::stdout(), "{table}") {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            written => written.context("cannot write to standard output"),
        }
    }

    fn update(&self, page: &Page, table: &str) -> Result<()> {
        let pictures = page.picture_folder();
        for plot in plots_of(&self.experiment) {
            fs::create_dir_all(&pictures)
                .and_then(|()| fs::copy(self.folder.join(&plot.file), pictures.join(&plot.file)))
                .with_context(|| format!("cannot copy {} to {}", plot.file, pictures.display()))?;
        }
        let words: Vec<_> =
            env::args_os().skip(1).map(|it| it.to_string_lossy().into_owned()).collect();
        let (words, machine) = (words.join(" "), describe_machine());
        page.update(table, &format!("The plots are from `cargo xtask lab {words}`, on {machine}."))
    }
}
