//! Refusing a policy whose rules could never match where it is to run, and warning of those that cannot yet.

use fairlink_policy::{MetadataKey, Policy};
use fairlink_text::{Diagnostic, Problem, quoted};

use super::Lookups;
use crate::attachment::Abilities;
use crate::sys::links::Link;
use crate::{Direction, Method};

/// Checks a policy for one direction of the interface, whatever the method. Returns its lookups, and adds warnings.
pub(crate) fn check(
    policy: &Policy,
    device: &str,
    direction: Direction,
    warnings: &mut Vec<Diagnostic>,
) -> Result<Lookups, Diagnostic> {
    if direction == Direction::Ingress {
        check_ingress(policy, device, warnings)?;
    }
    let lookups = Lookups::open(policy, direction)?;
    let mut warn = |problem: Problem, line| warnings.push(problem.at(&policy.file, Some(line)));
    if let Some(interfaces) = &lookups.interfaces {
        let link = |name| interfaces.socket.link(name).ok().flatten();
        let shaped = link(device);
        for named in policy.named_interfaces() {
            if let Some(problem) = interface_problem(named.name, link(named.name), shaped.as_ref()) {
                warn(problem, named.line);
            }
        }
    }
    if let Some(cgroups) = &lookups.cgroups {
        for named in policy.named_cgroups().filter(|named| !cgroups.tree.has(named.name)) {
            warn(missing("cgroup", named.name), named.line);
        }
    }
    Ok(lookups)
}

fn missing(what: &str, name: &str) -> Problem {
    let message = format!("there is no {what} {} now", quoted(name));
    Problem::new(message, "check its name; the rule matches as soon as there is one")
}

/// Why `in_dev` with this name would match nothing now. `link` is the interface that the kernel knows by it.
fn interface_problem(name: &str, link: Option<Link>, shaped: Option<&Link>) -> Option<Problem> {
    let Some(link) = link else { return Some(missing("interface", name)) };
    if link.name != name {
        let message = format!("{} is only an alternative name, which `in_dev` does not match", quoted(name));
        return Some(Problem::new(message, format!("write {}", quoted(&link.name))));
    }
    if link.is_port && shaped.is_some_and(|shaped| !shaped.is_port) {
        let message = format!("{} is a port, and routed packets come in by its bridge or bond", quoted(name));
        return Some(Problem::new(message, "name that, or have the firewall mark the port's packets"));
    }
    None
}

fn check_ingress(policy: &Policy, device: &str, warnings: &mut Vec<Diagnostic>) -> Result<(), Diagnostic> {
    if let Some(line) = policy.line_using(MetadataKey::Cgroup) {
        let message = "`cgroup` matches no incoming packet, since that has not reached a socket yet";
        let help = "match its port, or move the rule to the policy for what leaves";
        return Err(Problem::new(message, help).at(&policy.file, Some(line)));
    }
    if let Some(other) = policy.named_interfaces().find(|named| named.name != device) {
        let message = format!(
            "`in_dev` {} matches nothing here, since these packets all come in by {}",
            quoted(other.name),
            quoted(device)
        );
        let help = "shape what comes in by that interface, or what leaves by the next";
        return Err(Problem::new(message, help).at(&policy.file, Some(other.line)));
    }
    if let Some(line) = policy.line_using(MetadataKey::Mark) {
        let message = "incoming packets are shaped before the firewall sees them, so `mark` sees only marks from \
                       a device below this one, such as a bridge's port";
        let help = "for the firewall's marks, shape what leaves by the next interface";
        warnings.push(Problem::new(message, help).at(&policy.file, Some(line)));
    }
    Ok(())
}

/// Checks that an attachment gives all that a policy's rules match on.
pub(crate) fn check_abilities(policy: &Policy, abilities: Abilities) -> Result<(), Diagnostic> {
    for key in MetadataKey::ALL {
        let Some(line) = policy.line_using(key) else { continue };
        let problem = if abilities.method == Method::Classic {
            Problem::new(
                format!(
                    "the method `classic` sees only a packet's bytes, and so cannot match `{}`",
                    key.name()
                ),
                "use `--attach tcx` or `--attach filter`, which need CAP_BPF outside any user namespace",
            )
        } else if key == MetadataKey::Cgroup && !abilities.sees_cgroups {
            Problem::new(
                "this kernel keeps no cgroup for a socket, and so cannot match `cgroup`",
                "use a kernel with CONFIG_CGROUP_BPF, or match the service's ports",
            )
        } else {
            continue;
        };
        return Err(problem.at(&policy.file, Some(line)));
    }
    Ok(())
}
