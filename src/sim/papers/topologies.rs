//! Real network topologies, read from a folder that the user names.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;

use super::findings::NotRun;
use super::graph::{EdgeListError, Graph};

#[derive(Default)]
pub struct Topologies(BTreeMap<String, Graph>);

/// The graph that joins a network's points of presence.
#[derive(Clone, Copy)]
pub enum CoreTopology<'a> {
    Real(&'a str, &'a Graph),
    /// A random graph, generated for each run.
    SmallWorld,
}

#[derive(Debug, thiserror::Error)]
pub enum TopologyError {
    #[error("cannot read {}", .0.display())]
    Unreadable(PathBuf, #[source] io::Error),
    #[error("{} is not an edge list", .0.display())]
    Malformed(PathBuf, #[source] EdgeListError),
    #[error("{} has the name of another topology in its folder; rename one", .0.display())]
    SameName(PathBuf),
    #[error("{} has no edge lists; name each NAME.txt, with one edge `a b` a line", .0.display())]
    Empty(PathBuf),
}

impl Topologies {
    /// Reads every `NAME.txt` in the folder.
    pub fn read(folder: &Path) -> Result<Self, TopologyError> {
        let list = || {
            fs::read_dir(folder)?
                .map(|entry| Ok(entry?.path()))
                .collect::<io::Result<Vec<_>>>()
        };
        let mut paths = list().map_err(|error| TopologyError::Unreadable(folder.into(), error))?;
        paths.sort();
        let mut graphs = BTreeMap::new();
        for path in paths {
            if let Some(name) = name(&path)
                && graphs.insert(name, read_graph(&path)?).is_some()
            {
                return Err(TopologyError::SameName(path));
            }
        }
        if graphs.is_empty() {
            return Err(TopologyError::Empty(folder.into()));
        }
        Ok(Self(graphs))
    }

    pub(super) fn get(&self, name: &'static str) -> Option<CoreTopology<'_>> {
        self.0
            .get(name)
            .map(|graph| CoreTopology::Real(name, graph))
    }

    /// The paper's topologies that were supplied, then the small-world graph, then the user's own.
    pub(super) fn cores(&self, papers: &[&'static str]) -> Vec<CoreTopology<'_>> {
        let known = |name: &str| COA_JOURNAL.contains(&name) || IDICN.contains(&name);
        let own = self.0.iter().filter(|(name, _)| !known(name));
        let given = papers.iter().filter_map(|name| self.get(name));
        given
            .chain([CoreTopology::SmallWorld])
            .chain(own.map(|(name, graph)| CoreTopology::Real(name, graph)))
            .collect()
    }

    pub(super) fn require(&self, names: &[&'static str]) -> Result<(), NotRun> {
        let missing: Vec<_> = names
            .iter()
            .copied()
            .filter(|name| self.get(name).is_none())
            .collect();
        if missing.is_empty() {
            Ok(())
        } else {
            Err(NotRun::NeedsTopologies(missing))
        }
    }
}

impl<'a> CoreTopology<'a> {
    pub fn name(self) -> &'a str {
        match self {
            Self::Real(name, _) => name,
            Self::SmallWorld => "Watts-Strogatz",
        }
    }

    pub fn graph(self, seed: u64) -> Graph {
        match self {
            Self::Real(_, graph) => graph.clone(),
            Self::SmallWorld => {
                Graph::small_world(&mut Xoshiro256PlusPlus::seed_from_u64(seed.rotate_left(16)))
            }
        }
    }
}

/// The name of an edge list, without characters that are special to a terminal or a spreadsheet.
fn name(path: &Path) -> Option<String> {
    let file = path.file_name()?.to_string_lossy().to_lowercase();
    let stem = file
        .strip_suffix(".txt")
        .filter(|_| !file.starts_with('.'))?;
    Some(stem.replace(|c: char| !c.is_alphanumeric(), "_"))
}

fn read_graph(path: &Path) -> Result<Graph, TopologyError> {
    let read = || {
        let mut bytes = Vec::new();
        if File::open(path)?
            .take(MAX_FILE_LEN + 1)
            .read_to_end(&mut bytes)? as u64
            > MAX_FILE_LEN
        {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        Ok(bytes)
    };
    let bytes = read().map_err(|error| TopologyError::Unreadable(path.into(), error))?;
    Graph::parse(&String::from_utf8_lossy(&bytes))
        .map_err(|error| TopologyError::Malformed(path.into(), error))
}

/// The topologies that each paper uses, by the names of their files.
pub const COA_JOURNAL: [&str; 5] = ["abilene", "tiger", "geant", "level3", "dtelekom"];
pub const IDICN: [&str; 8] = [
    "abilene", "geant", "telstra", "sprint", "verio", "tiscali", "level3", "att",
];
/// Several times the size of a complete graph with the maximum number of nodes.
const MAX_FILE_LEN: u64 = 16 << 20;

#[cfg(test)]
mod tests {
    use super::*;

    fn read(files: &[(&str, &str)]) -> Result<Topologies, String> {
        let folder = tempfile::tempdir().unwrap();
        for (name, text) in files {
            fs::write(folder.path().join(name), text).unwrap();
        }
        Topologies::read(folder.path()).map_err(|error| format!("{:#}", anyhow::Error::new(error)))
    }

    const LINE: &str = "0 1\n1 2\n";

    #[test]
    fn an_experiment_gets_its_papers_topologies_and_the_users_own() {
        let files = [
            ("Geant.TXT", LINE),
            ("att.txt", LINE),
            ("=my net.txt", LINE),
            ("README.md", "?"),
            ("._att.txt", "?"),
        ];
        let topologies = read(&files).unwrap();

        let names: Vec<_> = topologies
            .cores(&COA_JOURNAL)
            .into_iter()
            .map(CoreTopology::name)
            .collect();
        assert_eq!(names, ["geant", "Watts-Strogatz", "_my_net"]);
        assert_eq!(
            topologies.require(&["geant", "tiger"]),
            Err(NotRun::NeedsTopologies(vec!["tiger"]))
        );
    }

    #[test]
    fn an_error_names_the_file_and_the_line() {
        let error_text = |files: &[_]| read(files).err().unwrap();

        assert!(
            error_text(&[("a.txt", "0 1\n1 two")]).contains("a.txt is not an edge list: line 2")
        );
        assert!(error_text(&[("a.csv", LINE)]).contains("has no edge lists"));
        assert!(
            error_text(&[("a-b.txt", LINE), ("a_b.txt", LINE)])
                .contains("a_b.txt has the name of another")
        );
    }
}
