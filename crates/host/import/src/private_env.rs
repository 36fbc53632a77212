//! Moves a node's private values into an `env_file`, so that neither the scenario nor a run's
//! results have them.
//!
//! The values that its scripts need travel in variables of their own. Each script makes those its
//! parameters and unsets them, so that a container has only the variables that it had in Docker.

use std::path::Path;

use vtsim_formats::env_file_line;
use vtsim_plan::ENTRYPOINT;

use crate::draft::Node;
use crate::shell::Parameters;
use crate::side_file::SideFile;

const HEADER: &str = "# Written by `vtctl import`. Keep it private, and out of version control.\n";

/// None if the node has no private values. `scenario` is the file that the node will be in.
pub fn set_apart(node: &mut Node, scenario: &Path) -> Option<SideFile> {
    let carriers = (1..).map(|number| format!("VT_PRIVATE_{number}"));
    let carriers = carriers.filter(|name| !node.env.contains_key(name));
    let (carriers, values): (Vec<String>, Vec<&str>) =
        carriers.zip(node.parameters.values()).unzip();

    let private: Vec<_> = (node.env)
        .extract_if(.., |_, value| value.is_private())
        .collect();
    let own = private.iter().map(|(name, value)| (name, value.as_str()));
    // A name that no line can have is an odd one, which the command line sets.
    let lines: String = own
        .chain(carriers.iter().zip(values))
        .filter_map(|(name, value)| env_file_line(name, value))
        .collect();
    if lines.is_empty() {
        return None;
    }
    if !carriers.is_empty() {
        pass_parameters(node, &carriers);
    }
    // A node's name has no dot, so no two nodes choose the same.
    let file = SideFile::new(scenario, &node.name, "env", format!("{HEADER}{lines}"));
    node.env_file = Some(file.name());
    Some(file)
}

fn pass_parameters(node: &mut Node, carriers: &[String]) {
    let values: String = carriers
        .iter()
        .map(|name| format!(" \"${name}\""))
        .collect();
    let unset = format!("unset {}", carriers.join(" "));
    let opening = |script: &str| match Parameters::may_be_used_in(script) {
        true => format!("set --{values}\n{unset}"),
        false => unset.clone(),
    };
    if !node.setup.is_empty() {
        node.setup.insert(0, opening(&node.setup.concat()));
    }
    // Started by default, the entry point would see the carriers.
    if node.services.is_empty() {
        node.services.push(format!("exec {ENTRYPOINT}"));
    }
    for service in &mut node.services {
        *service = format!("{}\n{service}", opening(service));
    }
}
