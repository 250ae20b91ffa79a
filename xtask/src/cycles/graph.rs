//! Finds the cycles among a crate's dependencies.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use petgraph::Graph;
use petgraph::algo::kosaraju_scc;

use super::resolve::Dependency;
use super::source::ModulePath;

/// One dependency for each pair of modules that has any.
type Edges<'a> = BTreeMap<(ModulePath, ModulePath), &'a Dependency>;

#[derive(Clone, Copy)]
enum Between {
    Files,
    /// The parts of one folder: its own file, its other files, and each subfolder as a whole.
    Folders,
}

/// Modules of which each depends on every other, directly or not.
pub(super) struct Cycle<'a> {
    between: Between,
    members: BTreeSet<ModulePath>,
    edges: Edges<'a>,
}

pub(super) fn cycles(dependencies: &[Dependency]) -> Vec<Cycle<'_>> {
    let mut files = Edges::new();
    let mut folders = BTreeMap::<ModulePath, Edges>::new();
    for dependency @ Dependency { from, to, .. } in dependencies {
        files.entry((from.clone(), to.clone())).or_insert(dependency);
        let folder = from.common_ancestor(to);
        let parts = (from.branch_of(&folder), to.branch_of(&folder));
        folders.entry(folder).or_default().entry(parts).or_insert(dependency);
    }
    let mut cycles = cycles_in(&files, Between::Files);
    for cycle in folders.values().flat_map(|edges| cycles_in(edges, Between::Folders)) {
        if !cycles.iter().any(|known| known.members.is_superset(&cycle.members)) {
            cycles.push(cycle);
        }
    }
    cycles
}

fn cycles_in<'a>(edges: &Edges<'a>, between: Between) -> Vec<Cycle<'a>> {
    let mut graph = Graph::new();
    let mut nodes = BTreeMap::new();
    for (from, to) in edges.keys() {
        let [from, to] =
            [from, to].map(|module| *nodes.entry(module).or_insert_with(|| graph.add_node(module)));
        graph.add_edge(from, to, ());
    }
    let components = kosaraju_scc(&graph).into_iter().filter(|component| component.len() > 1);
    let cycles = components.map(|component| {
        let members: BTreeSet<_> = component.into_iter().map(|node| graph[node].clone()).collect();
        let mut edges = edges.clone();
        edges.retain(|(from, to), _| members.contains(from) && members.contains(to));
        Cycle { between, members, edges }
    });
    cycles.collect()
}

impl fmt::Display for Cycle<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let between = match self.between {
            Between::Files => "files",
            Between::Folders => "folders",
        };
        let members: Vec<_> = self.members.iter().map(ModulePath::to_string).collect();
        writeln!(f, "a cycle between {between}: {}", members.join(", "))?;
        self.edges.iter().try_for_each(|((from, to), dependency)| {
            writeln!(f, "  {from} -> {to}: {}", dependency.evidence)
        })
    }
}
