//! The tree of sites and access points in `network.json`.

use std::collections::HashMap;

use fairlink::MAX_DEPTH;
use fairlink_text::{Diagnostic, Problem, quoted};

use super::devices::Device;
use super::values::{Direction, megabits};
use crate::input::Input;
use crate::json::Json;
use crate::notes::Notes;

const DOWNLOAD_KEY: &str = "downloadBandwidthMbps";
const UPLOAD_KEY: &str = "uploadBandwidthMbps";

const NODE_HELP: &str =
    r#"write a node like "Site": {"downloadBandwidthMbps": 500, "uploadBandwidthMbps": 100, "children": {}}"#;

/// A node that is not virtual.
pub struct Node {
    pub line: u64,
    pub name: String,
    pub id: String,
    pub parent: Option<usize>,
    /// Its bandwidth in the imported direction, in bits a second.
    pub capacity: u64,
}

/// Where the circuits that name a node go, and whether another node has that name too.
#[derive(Clone, Copy)]
struct Placement {
    /// The node itself, or for a virtual one its nearest real ancestor. `None` is the link.
    node: Option<usize>,
    ambiguous: bool,
}

/// The nodes, and the names and ids by which circuits refer to them.
#[derive(Default)]
pub struct Network {
    /// Parents come before their children.
    pub nodes: Vec<Node>,
    by_name: HashMap<String, Placement>,
    by_id: HashMap<String, Placement>,
}

struct Reader<'a> {
    input: &'a Input,
    direction: Direction,
    notes: &'a mut Notes,
    network: Network,
}

impl Network {
    pub fn read(input: &Input, direction: Direction, notes: &mut Notes) -> Result<Self, Diagnostic> {
        let (root, end) = Json::read(input, 0, "correct it; network.json is one object of nodes")?;
        let rest = input.text[end..].trim_start();
        if !rest.is_empty() {
            let problem = Problem::new("there is more after the end of the JSON", "check the braces above");
            return Err(problem.at(&input.name, input.line_of(rest)));
        }
        let mut reader = Reader { input, direction, notes, network: Self::default() };
        reader.children(root, None, 1)?;
        Ok(reader.network)
    }

    /// The node that a device's circuit is under, by the first of its columns that names one.
    pub fn parent_of(&self, device: &Device, notes: &mut Notes) -> Option<usize> {
        let columns = [
            ("Anchor Node ID", &device.anchor_id, &self.by_id),
            ("Parent Node ID", &device.parent_id, &self.by_id),
            ("Parent Node", &device.parent, &self.by_name),
        ];
        for (column, wanted, placements) in columns {
            let problem = match placements.get(wanted) {
                Some(Placement { node, ambiguous }) => {
                    if *ambiguous {
                        let message =
                            format!("several nodes are called {}, and the first is taken", quoted(wanted));
                        notes.add(
                            device.line,
                            Problem::new(message, "give each node a name and an id of its own"),
                        );
                    }
                    return *node;
                }
                None if wanted.is_empty() || wanted.eq_ignore_ascii_case("none") => continue,
                None if self.by_name.is_empty() => Problem::new(
                    "there is no tree of nodes, so the circuit is directly under the link",
                    "give a network.json that has its parent",
                ),
                None => Problem::new(
                    format!("`{column}` {} is not in the tree of nodes, and is ignored", quoted(wanted)),
                    "correct it, or add the node; a circuit with no parent is directly under the link",
                ),
            };
            notes.add(device.line, problem);
        }
        None
    }
}

impl Reader<'_> {
    fn error(&self, value: Json<'_>, problem: Problem) -> Diagnostic {
        problem.at(&self.input.name, self.input.line_of(value.source))
    }

    fn members<'j>(&self, value: Json<'j>) -> Result<Vec<(String, Json<'j>)>, Diagnostic> {
        let wrong = || {
            self.error(value, Problem::new(format!("{} is not an object", quoted(value.source)), NODE_HELP))
        };
        value.members().ok_or_else(wrong)
    }

    fn children(&mut self, nodes: Json<'_>, parent: Option<usize>, depth: usize) -> Result<(), Diagnostic> {
        for (name, node) in self.members(nodes)? {
            if depth == MAX_DEPTH {
                let message =
                    format!("{} is deeper than the limit of {} levels", quoted(&name), MAX_DEPTH - 1);
                return Err(self.error(node, Problem::new(message, "remove some of the nodes above it")));
            }
            self.node(name.trim(), node, parent, depth)?;
        }
        Ok(())
    }

    fn node(
        &mut self,
        name: &str,
        node: Json<'_>,
        parent: Option<usize>,
        depth: usize,
    ) -> Result<(), Diagnostic> {
        let wanted = match self.direction {
            Direction::Download => DOWNLOAD_KEY,
            Direction::Upload => UPLOAD_KEY,
        };
        let mut id = String::new();
        let mut is_virtual = false;
        let mut bandwidth = None;
        let mut children = Vec::new();
        for (key, value) in self.members(node)?.into_iter().filter(|(_, value)| value.source != "null") {
            match key.as_str() {
                "id" => id = value.text().trim().to_owned(),
                "virtual" | "type" => {
                    is_virtual |= ["true", "virtual"].contains(&value.text().to_lowercase().as_str())
                }
                "children" => children.push(value),
                _ if key == wanted => {
                    if bandwidth.replace(value).is_some() {
                        return Err(self
                            .error(value, Problem::new(format!("`{wanted}` is given twice"), "remove one")));
                    }
                }
                "name" | DOWNLOAD_KEY | UPLOAD_KEY => {}
                other => {
                    let problem = Problem::new(
                        format!("the key {} is left out", quoted(other)),
                        "check that it does not shape traffic",
                    );
                    self.notes.add(self.input.line_of(value.source), problem);
                }
            }
        }

        let mut placement = Placement { node: parent, ambiguous: false };
        let line = self.input.line_of(node.source);
        if is_virtual {
            let message = "a virtual node limits nothing, so what is below it moves up to its parent";
            self.notes.add(line, Problem::new(message, "remove `virtual` to make it a class"));
        } else {
            let missing =
                || self.error(node, Problem::new(format!("{} has no `{wanted}`", quoted(name)), NODE_HELP));
            let value = bandwidth.ok_or_else(missing)?;
            let capacity = megabits(&value.text()).map_err(|problem| self.error(value, problem))?;
            if capacity == 0 {
                let message = format!("the `{wanted}` of {} is zero", quoted(name));
                return Err(self.error(value, Problem::new(message, "give its capacity, or make it virtual")));
            }
            placement.node = Some(self.network.nodes.len());
            self.network.nodes.push(Node { line, name: name.to_owned(), id: id.clone(), parent, capacity });
        }
        for (placements, key) in [(&mut self.network.by_name, name), (&mut self.network.by_id, &id)] {
            if !key.is_empty() {
                placements
                    .entry(key.to_owned())
                    .and_modify(|first| first.ambiguous = true)
                    .or_insert(placement);
            }
        }
        for nodes in children {
            self.children(nodes, placement.node, depth + 1)?;
        }
        Ok(())
    }
}
