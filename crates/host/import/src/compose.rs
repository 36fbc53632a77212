//! A Compose file. Each service becomes a node, or a group if it has replicas.
//!
//! | module | has |
//! |---|---|
//! | `project`, `merge` | One tree from the file, its `.env`, its override, `include` and `extends`. |
//! | `service` | The keys of a service that concern it alone. |
//! | `storage` | Volumes, `tmpfs`, configs and secrets. |
//! | `wiring` | Networks, and the names on them. |
//! | `startup` | `depends_on`, health checks and `restart`. |

mod merge;
mod project;
mod service;
mod startup;
mod storage;
mod wiring;

use std::collections::BTreeSet;
use std::rc::Rc;

use vtsim_plan::PROJECT_VARIABLE;

use crate::container;
use crate::draft::{Draft, Node, check_node_count};
use crate::input::Input;
use crate::names::Names;
use crate::place::{Place, Result, Source};
use crate::text::Text;
use crate::variables::Scope;
use crate::yaml::{Fields, Value};
use project::Project;
pub use project::is_compose;
use storage::Storage;
use wiring::Wiring;

pub fn read(
    documents: Vec<Value>,
    source: &Rc<Source>,
    environment: &Scope,
    input: &Input,
) -> Result<Draft> {
    let start = Place::new(source, 1);
    let project = project::load(documents, source, environment, input)?;
    let mut draft = Draft::new("the Compose file", &start, container::LATENCY);
    draft.has_private_part = project.has_private_part;
    draft.remarks.push(container::REMARK.into());
    draft.remarks.extend(project.remarks.clone());
    draft.notes.extend(project.notes.clone());

    let mut top = Fields::of(&project.tree)?;
    // The first is obsolete, and the project has read the second.
    top.take("version");
    top.take("name");
    let services = enabled_services(top.take_entries("services")?, &project, &mut draft)?;
    if services.is_empty() {
        return Err(
            start.error("no service would start; if they all have profiles, set COMPOSE_PROFILES")
        );
    }
    let mut storage = Storage::new(&mut top, &project.variables, input)?;
    let mut wiring = Wiring::new(top.take_entries("networks")?, &services)?;
    draft.notes.extend(top.rest());
    let others = project
        .tree
        .children()
        .iter()
        .filter(|part| part.key != "services" && !part.key.starts_with("x-"));
    draft.notes.extend(others.flat_map(Value::unset_variables));

    let mut all_fields = services
        .iter()
        .map(|service| Fields::of(service))
        .collect::<Result<Vec<_>>>()?;
    let mut names = Names::of_nodes();
    draft.nodes = name_nodes(&services, &mut names)?;
    let (mut startups, project_name) = (Vec::new(), project.name());
    for ((node, service), fields) in draft.nodes.iter_mut().zip(&services).zip(&mut all_fields) {
        node.notes.extend(service.unset_variables());
        (node.env).insert(PROJECT_VARIABLE.into(), project_name.as_str().into());
        let command = service::read(node, service, fields, &project, input)?;
        storage.read(node, fields)?;
        wiring.read(node, service, fields)?;
        startups.push(startup::read(node, service, fields, command)?);
    }
    for (node, fields) in draft.nodes.iter_mut().zip(all_fields) {
        node.notes.extend(fields.rest());
    }
    storage.note_sharing(&mut draft.nodes);
    let attachments = wiring.finish(&mut draft, &mut names, input)?;
    startup::write_scripts(&mut draft.nodes, startups, &attachments, input)?;
    Ok(draft)
}

/// Those that `docker compose up` would start, with whatever they depend on.
fn enabled_services<'a>(
    all: &'a [Value],
    project: &Project,
    draft: &mut Draft,
) -> Result<Vec<&'a Value>> {
    let active = project
        .variables
        .get("COMPOSE_PROFILES")
        .map_or("", Text::as_str);
    let is_active = |profile: &Value| {
        active
            .split(',')
            .any(|name| name == "*" || Some(name.trim()) == profile.as_text())
    };
    let mut pending: Vec<&Value> = Vec::new();
    for (service, count) in all.iter().zip(1..) {
        check_node_count(count, &service.place)?;
        let profiles = service.get("profiles").map_or(&[][..], Value::items);
        if profiles.is_empty() || profiles.iter().any(is_active) {
            pending.push(service);
        }
    }
    let mut enabled = BTreeSet::new();
    while let Some(service) = pending.pop() {
        if service::replicas(service)? > 0 && enabled.insert(&service.key) {
            let needs = service
                .get("depends_on")
                .map_or(Ok(&[][..]), Value::entries)?;
            for need in needs.iter().filter(|need| startup::is_required(need)) {
                let found = all.iter().find(|other| other.key == need.key);
                pending.push(found.ok_or_else(|| {
                    need.place.error(format!(
                        "{} depends on {}, which is no service",
                        service.key, need.key
                    ))
                })?);
            }
        }
    }
    for service in all.iter().filter(|service| !enabled.contains(&service.key)) {
        draft
            .notes
            .push(service.note(match service::replicas(service)? {
                0 => "is left out: it has no replicas",
                _ => "is left out: none of its profiles is in COMPOSE_PROFILES",
            }));
    }
    Ok(all
        .iter()
        .filter(|service| enabled.contains(&service.key))
        .collect())
}

fn name_nodes(services: &[&Value], names: &mut Names) -> Result<Vec<Node>> {
    let (mut nodes, mut total) = (Vec::new(), 0_usize);
    for service in services {
        let count = service::replicas(service)?;
        total = total.saturating_add(count);
        check_node_count(total, &service.place)?;
        nodes.push(Node::new(service.key.clone(), count));
    }
    // Groups choose last, so that a service `web1` keeps its name beside the replicas of `web`.
    let mut in_order: Vec<&mut Node> = nodes.iter_mut().collect();
    in_order.sort_by_key(|node| node.count > 1);
    for node in in_order {
        let name = names.claim(&node.name, node.count);
        if name != node.name {
            node.remarks.push(format!(
                "The service {}, whose name a node cannot have.",
                node.name
            ));
        }
        node.name = name;
    }
    Ok(nodes)
}
