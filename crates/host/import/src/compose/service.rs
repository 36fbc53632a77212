//! The keys of a service that concern it alone: its image, process and resources.

use vtsim_formats::EnvSyntax;
use vtsim_plan::{STOP_SIGNAL_VARIABLE, signal_number};

use super::project::Project;
use crate::container::{image, process, resources};
use crate::draft::{Image, Node};
use crate::input::Input;
use crate::place::Result;
use crate::shell::quote;
use crate::words::Splitting;
use crate::yaml::{Fields, Value};

pub fn replicas(service: &Value) -> Result<usize> {
    let replicas = service
        .get("deploy")
        .and_then(|deploy| deploy.get("replicas"));
    let given = replicas
        .or(service.get("scale"))
        .filter(|value| !value.is_null());
    given.map_or(Ok(1), Value::whole_number)
}

/// Returns the command line of its main process.
pub fn read(
    node: &mut Node,
    service: &Value,
    fields: &mut Fields,
    project: &Project,
    input: &Input,
) -> Result<String> {
    // These have decided whether there is a node, and how many.
    fields.take("profiles");
    fields.take("scale");
    fields.accept(
        "platform",
        &["linux", "linux/amd64", "linux/x86_64", "amd64"],
    );
    fields.accept("pull_policy", &["missing", "if_not_present"]);
    for key in ["privileged", "read_only", "stdin_open"] {
        fields.accept(key, &["false"]);
    }
    read_image(node, service, fields, project)?;
    read_environment(node, fields, project, input)?;
    read_resources(node, fields)?;
    if let Some(user) = fields.take("user") {
        process::set_user(node, user)?;
    }
    match fields.take("working_dir") {
        Some(folder) if folder.text()?.starts_with('/') => {
            node.workdir = Some(folder.text()?.into())
        }
        Some(folder) => node
            .notes
            .push(folder.note("is left out: it does not start with /")),
        None => {}
    }
    node.tty = fields.take_flag("tty")?.unwrap_or(false);
    if let Some(signal) = fields.take("stop_signal") {
        if signal_number(signal.text()?).is_none() {
            return Err(signal.wrong(format!("{:?} is no signal", signal.masked())));
        }
        node.env
            .insert(STOP_SIGNAL_VARIABLE.into(), signal.text()?.into());
    }
    let has_init = fields.take_flag("init")?.unwrap_or(false);
    let parts = [fields.take("entrypoint"), fields.take("command")];
    let command = process::command_line(node, parts, Splitting::Compose, has_init)?;
    resources::make_room_for_heap(node, &command);
    Ok(command)
}

fn read_image(
    node: &mut Node,
    service: &Value,
    fields: &mut Fields,
    project: &Project,
) -> Result<()> {
    let (name, build) = (fields.take("image"), fields.take("build"));
    match (name, build) {
        (Some(name), _) => image::set(node, name)?,
        (None, Some(_)) => {}
        (None, None) => return Err(service.wrong("has neither an image nor a build")),
    }
    let Some(build) = build else {
        return Ok(());
    };
    let stem = node.name.to_lowercase();
    if matches!(node.image, Some(Image::Archive(_)))
        || image::use_archive(node, &stem, &service.place)
    {
        node.notes
            .push(build.note("is not run: the archive is used as it is"));
        return Ok(());
    }
    let built = match name {
        Some(name) => name.text()?.into(),
        None => {
            let own = service.key.to_lowercase().replace(
                |c: char| !c.is_ascii_alphanumeric() && !"._".contains(c),
                "-",
            );
            format!("{}-{own}", project.name())
        }
    };
    node.notes.push(build.note(format!(
        "is not run, so the image must come from a registry; or run `docker compose build {}` and `docker save {built} -o {stem}.tar` beside the Compose file, and import it again",
        quote(&service.key)
    )));
    node.image.get_or_insert(Image::Registry(built));
    Ok(())
}

fn read_environment(
    node: &mut Node,
    fields: &mut Fields,
    project: &Project,
    input: &Input,
) -> Result<()> {
    for entry in fields.take_items("env_file") {
        let syntax = match entry.get("format").and_then(Value::as_text) {
            Some("raw") => EnvSyntax::Raw,
            _ => EnvSyntax::Compose,
        };
        process::add_env_file(
            node,
            entry.get("path").unwrap_or(entry),
            syntax,
            &project.variables,
            input,
        )?;
    }
    process::add_variables(
        node,
        fields.take_entries("environment")?,
        &project.variables,
        input,
    )
}

fn read_resources(node: &mut Node, fields: &mut Fields) -> Result<()> {
    let mut deploy = fields.take_fields("deploy")?;
    deploy.take("replicas");
    deploy.accept("mode", &["replicated"]);
    let mut wanted = deploy.take_fields("resources")?;
    let mut limits = wanted.take_fields("limits")?;
    for memory in [fields.take("mem_limit"), limits.take("memory")]
        .into_iter()
        .flatten()
    {
        resources::set_memory(node, memory)?;
    }
    for cpus in [fields.take("cpus"), limits.take("cpus")]
        .into_iter()
        .flatten()
    {
        resources::set_cpus(node, cpus)?;
    }
    for unread in [deploy, wanted, limits] {
        node.notes.extend(unread.rest());
    }
    resources::add_sysctls(node, fields.take_entries("sysctls")?)
}
