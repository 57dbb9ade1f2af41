//! Refusing a policy whose rules could never match where it is to run, and warning of those that cannot yet.

use fairlink_policy::{MetadataKey, NamedValue, Policy};
use fairlink_text::{Diagnostic, Problem, quoted};

use super::{Lookups, masquerade};
use crate::attachment::Abilities;
use crate::sys::netlink::Netlink;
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
    if let Some(interfaces) = &lookups.interfaces {
        check_interfaces(policy, &interfaces.socket, device, warnings);
    }
    if let Some(cgroups) = &lookups.cgroups {
        let absent = policy.named_cgroups().filter(|named| !cgroups.tree.has(named.name));
        warnings.extend(folded(policy, absent.map(|named| (missing("cgroup", named.name), named.line))));
    }
    warnings.extend(masquerade::warning(policy, device, direction));
    Ok(lookups)
}

/// One warning for all the problems of one kind, at the first one's line.
fn folded(policy: &Policy, problems: impl IntoIterator<Item = (Problem, u64)>) -> Option<Diagnostic> {
    let mut problems = problems.into_iter();
    let (mut first, line) = problems.next()?;
    let repeats = problems.count();
    if repeats > 0 {
        first.message += &format!(" (and {repeats} more like it)");
    }
    Some(first.at(&policy.file, Some(line)))
}

fn missing(what: &str, name: &str) -> Problem {
    let message = format!("there is no {what} {} now", quoted(name));
    Problem::new(message, "check its name; the rule matches as soon as there is one")
}

/// Warns of the names with which `in_dev` would match nothing now.
fn check_interfaces(policy: &Policy, socket: &Netlink, device: &str, warnings: &mut Vec<Diagnostic>) {
    let link = |name| socket.link(name).ok().flatten();
    let sees_routed_packets = link(device).is_some_and(|shaped| !shaped.is_port);
    let (mut absent, mut alternative, mut ports) = (Vec::new(), Vec::new(), Vec::new());
    for NamedValue { name, line } in policy.named_interfaces() {
        match link(name) {
            None => absent.push((missing("interface", name), line)),
            Some(link) if link.name != name => alternative.push((alternative_name(name, &link.name), line)),
            Some(link) if link.is_port && sees_routed_packets => ports.push((port(name), line)),
            Some(_) => {}
        }
    }
    warnings.extend([absent, alternative, ports].into_iter().filter_map(|kind| folded(policy, kind)));
}

fn alternative_name(name: &str, true_name: &str) -> Problem {
    let message = format!("{} is only an alternative name, which `in_dev` does not match", quoted(name));
    Problem::new(message, format!("write {}", quoted(true_name)))
}

fn port(name: &str) -> Problem {
    let message = format!("{} is a port, and routed packets come in by its bridge or bond", quoted(name));
    Problem::new(message, "name that, or have the firewall mark the port's packets")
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
