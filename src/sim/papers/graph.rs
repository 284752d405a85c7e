//! A network's routers and links: read from an edge list or generated, with its shortest paths.
//!
//! Invariant: a graph is connected, and has from 3 to `MAX_NODES` nodes, numbered from 0.

use std::collections::{BTreeSet, HashMap, VecDeque};

use rand::{Rng, RngExt};

#[derive(Clone, Debug)]
pub struct Graph {
    /// `paths[to][from]` is the shortest path from `from` to `to`.
    paths: Vec<Vec<ShortestPath>>,
}

#[derive(Clone, Copy, Debug)]
struct ShortestPath {
    hops: usize,
    next: usize,
}

#[derive(Debug, Eq, PartialEq, thiserror::Error)]
pub enum EdgeListError {
    #[error("line {line}: expected two node numbers, such as `0 1`, but found {found:?}")]
    NotAnEdge { line: usize, found: String },
    #[error("line {line}: node {node} is linked to itself")]
    Loop { line: usize, node: u64 },
    #[error(
        "line {line}: more than {MAX_NODES} nodes; the experiments need a map of points of presence"
    )]
    TooManyNodes { line: usize },
    #[error("the graph has {nodes} nodes, and needs at least 3: one for each external link")]
    TooFewNodes { nodes: usize },
    #[error(
        "line {line}: no path leads from node {node} to node {first}; the graph must be connected"
    )]
    Disconnected { line: usize, node: u64, first: u64 },
}

impl Graph {
    /// Reads one undirected edge `a b` a line. Blank lines, `#` comments and repeats are ignored,
    /// and the numbers need not be consecutive.
    pub fn parse(text: &str) -> Result<Self, EdgeListError> {
        let mut indices = HashMap::new();
        let mut first_seen = Vec::new();
        let mut edges = BTreeSet::new();
        for (line, text) in (1..).zip(text.trim_start_matches('\u{feff}').lines()) {
            let Some(ends) = parse_edge(line, text)? else {
                continue;
            };
            let [a, b] = ends.map(|node| {
                *indices.entry(node).or_insert_with(|| {
                    first_seen.push((node, line));
                    first_seen.len() - 1
                })
            });
            if first_seen.len() > MAX_NODES {
                return Err(EdgeListError::TooManyNodes { line });
            }
            edges.insert(edge(a, b));
        }
        if first_seen.len() < 3 {
            return Err(EdgeListError::TooFewNodes {
                nodes: first_seen.len(),
            });
        }
        Self::connect(first_seen.len(), &edges).map_err(|Unreachable(index)| {
            let (node, line) = first_seen[index];
            EdgeListError::Disconnected {
                line,
                node,
                first: first_seen[0].0,
            }
        })
    }

    /// A Watts-Strogatz graph of Geant's size: a ring on which each node is linked to its four
    /// nearest, with some links moved at random.
    pub fn small_world(rng: &mut impl Rng) -> Self {
        loop {
            if let Ok(graph) = Self::connect(SMALL_WORLD_NODES, &rewired_ring(rng)) {
                return graph;
            }
        }
    }

    /// An ISP-like topology: a tree grown by preferential attachment, then extra links added by the
    /// same rule. `links` must be at least `nodes`, and far below `nodes` squared.
    pub fn scale_free(nodes: usize, links: usize, rng: &mut impl Rng) -> Self {
        let (mut edges, mut ends) = (BTreeSet::from([(0, 1)]), vec![0, 1]);
        while edges.len() < links {
            let newest = Some(edges.len() + 1).filter(|&node| node < nodes);
            let from = newest.unwrap_or_else(|| rng.random_range(0..nodes));
            let to = ends[rng.random_range(0..ends.len())];
            if from != to && edges.insert(edge(from, to)) {
                ends.extend([from, to]);
            }
        }
        Self::connect(nodes, &edges)
            .ok()
            .expect("the graph contains a spanning tree")
    }

    /// The node with the most links.
    pub fn hub(&self) -> usize {
        let degree = |node: &usize| {
            self.paths[*node]
                .iter()
                .filter(|path| path.hops == 1)
                .count()
        };
        (0..self.nodes()).max_by_key(degree).unwrap_or_default()
    }

    pub fn nodes(&self) -> usize {
        self.paths.len()
    }

    pub fn hops(&self, from: usize, to: usize) -> usize {
        self.paths[from][to].hops
    }

    /// The neighbour of `from` on a shortest path to `to`; always the same one.
    pub fn next_hop(&self, from: usize, to: usize) -> usize {
        self.paths[to][from].next
    }

    fn connect(nodes: usize, edges: &BTreeSet<(usize, usize)>) -> Result<Self, Unreachable> {
        let mut neighbours = vec![Vec::new(); nodes];
        for &(a, b) in edges {
            neighbours[a].push(b);
            neighbours[b].push(a);
        }
        let paths = (0..nodes).map(|to| shortest_paths_to(to, &neighbours));
        Ok(Self {
            paths: paths.collect::<Result<_, _>>()?,
        })
    }
}

struct Unreachable(usize);

/// Searches breadth first from `to`.
fn shortest_paths_to(
    to: usize,
    neighbours: &[Vec<usize>],
) -> Result<Vec<ShortestPath>, Unreachable> {
    let mut paths = vec![None; neighbours.len()];
    let mut frontier = VecDeque::from([(to, ShortestPath { hops: 0, next: to })]);
    while let Some((node, path)) = frontier.pop_front() {
        if paths[node].is_none() {
            paths[node] = Some(path);
            let onward = ShortestPath {
                hops: path.hops + 1,
                next: node,
            };
            frontier.extend(
                neighbours[node]
                    .iter()
                    .map(|&neighbour| (neighbour, onward)),
            );
        }
    }
    paths
        .into_iter()
        .enumerate()
        .map(|(node, path)| path.ok_or(Unreachable(node)))
        .collect()
}

fn parse_edge(line: usize, text: &str) -> Result<Option<[u64; 2]>, EdgeListError> {
    let uncommented = text.split('#').next().unwrap_or_default();
    let fields: Vec<_> = uncommented
        .split_whitespace()
        .take(3)
        .map(str::parse)
        .collect();
    match fields[..] {
        [] => Ok(None),
        [Ok(a), Ok(b)] if a == b => Err(EdgeListError::Loop { line, node: a }),
        [Ok(a), Ok(b)] => Ok(Some([a, b])),
        _ => Err(EdgeListError::NotAnEdge {
            line,
            found: text.chars().take(60).collect(),
        }),
    }
}

fn rewired_ring(rng: &mut impl Rng) -> BTreeSet<(usize, usize)> {
    let nodes = SMALL_WORLD_NODES;
    let ring = || (0..nodes).flat_map(|a| [1, 2].map(|step| (a, (a + step) % nodes)));
    let mut edges: BTreeSet<_> = ring().map(|(a, b)| edge(a, b)).collect();
    for (a, b) in ring() {
        let other = rng.random_range(0..nodes);
        if rng.random_bool(REWIRING_PROBABILITY) && other != a && edges.insert(edge(a, other)) {
            edges.remove(&edge(a, b));
        }
    }
    edges
}

fn edge(a: usize, b: usize) -> (usize, usize) {
    (a.min(b), a.max(b))
}

/// Each node is the root of an access tree of up to 127 caches, and gets a share of a total
/// capacity of 1,000 objects.
const MAX_NODES: usize = 500;
const SMALL_WORLD_NODES: usize = 22;
/// The journal paper gives no value; this is the usual choice for a small-world graph.
const REWIRING_PROBABILITY: f64 = 0.1;

#[cfg(test)]
mod tests {
    use rand::{SeedableRng, rngs::SmallRng, seq::IndexedRandom};

    use super::*;

    fn error_text(text: &str) -> String {
        Graph::parse(text).unwrap_err().to_string()
    }

    #[test]
    fn a_path_takes_the_short_way_round_a_ring() {
        let ring = Graph::parse("0 1\n1 2\n2 3\n3 4\n4 0\n").unwrap();

        assert_eq!([0, 1, 2, 3, 4].map(|to| ring.hops(0, to)), [0, 1, 2, 2, 1]);
        assert_eq!([1, 2, 3, 4].map(|to| ring.next_hop(0, to)), [1, 1, 4, 4]);
    }

    #[test]
    fn comments_repeats_gaps_and_windows_line_ends_are_read() {
        let graph = Graph::parse("\u{feff}# a map\r\n10\t20\r\n\r\n20 10\r\n20 7 # last").unwrap();

        assert_eq!((graph.nodes(), graph.hops(0, 2)), (3, 2));
    }

    #[test]
    fn a_bad_edge_list_is_refused_with_its_line() {
        for bad in ["1", "1 2 3", "1 x", "-1 2", "1,2", "1 99999999999999999999"] {
            assert!(
                error_text(&format!("0 1\n\n{bad}\n")).starts_with("line 3: expected two"),
                "{bad}"
            );
        }
        assert_eq!(error_text("0 1\n2 2"), "line 2: node 2 is linked to itself");
        assert!(
            error_text("5 1\n1 2\n8 9").starts_with("line 3: no path leads from node 8 to node 5")
        );
        assert!(error_text("").starts_with("the graph has 0 nodes"));
        assert!(!error_text("\u{1b}[2J").contains('\u{1b}'));
        let star: String = (1..=MAX_NODES).map(|leaf| format!("0 {leaf}\n")).collect();
        assert!(error_text(&star).starts_with("line 500: more than 500 nodes"));
    }

    #[test]
    fn whatever_is_accepted_has_paths_as_long_as_its_distances() {
        let lines = [
            "0 1\n", "1 2\n", "2 3\n", "3 0\n", "4 2\n", "5 4\n", "1 5\n", "#", "é", "7",
        ];
        let mut rng = SmallRng::seed_from_u64(1);
        let texts = (0..500).map(|_| lines.sample(&mut rng, 5).copied().collect::<String>());
        let graphs: Vec<_> = texts.filter_map(|text| Graph::parse(&text).ok()).collect();
        assert!(graphs.len() > 20);
        for graph in graphs {
            for (from, to) in (1..graph.nodes()).flat_map(|a| (0..a).map(move |b| (a, b))) {
                assert_eq!(graph.hops(from, to), graph.hops(to, from));
                assert_eq!(
                    graph.hops(from, to),
                    graph.hops(graph.next_hop(from, to), to) + 1
                );
            }
        }
    }

    #[test]
    fn rewiring_moves_about_a_tenth_of_the_links_and_loses_none() {
        let mut rng = SmallRng::seed_from_u64(1);
        let mut moved = 0;
        for _ in 0..100 {
            let edges = rewired_ring(&mut rng);
            assert_eq!(edges.len(), 44);
            moved += edges
                .iter()
                .filter(|&(a, b)| (3..20).contains(&(b - a)))
                .count();
        }
        assert!((280..440).contains(&moved), "{moved}");
    }
}
