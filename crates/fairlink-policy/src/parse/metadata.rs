//! The values of `mark`, `in_dev` and `cgroup`, in a policy or after a flag.

use fairlink_text::{Problem, quoted};

/// Linux's `IFNAMSIZ`, less the closing NUL.
const LONGEST_INTERFACE_NAME: usize = 15;

/// Linux's `PATH_MAX`, less the closing NUL.
const LONGEST_CGROUP_PATH: usize = 4095;

/// Finding the cgroups above one takes a lookup for each level.
const MAX_CGROUP_DEPTH: usize = 32;

/// What comes before a cgroup's own path in the file system, and in `/proc/PID/cgroup`.
const CGROUP_ROOTS: [&str; 3] = ["/sys/fs/cgroup/unified", "/sys/fs/cgroup", "0::"];

/// The marks whose bits under `mask` are `value`.
pub(super) struct MaskedMark {
    pub value: u32,
    pub mask: u32,
}

/// The firewall mark with this decimal or hexadecimal number.
///
/// # Errors
/// If it is not a number of 32 bits.
pub fn mark_named(text: &str) -> Result<u32, Problem> {
    let text = text.trim();
    let hexadecimal = text.strip_prefix("0x").or(text.strip_prefix("0X"));
    let digits = hexadecimal.unwrap_or(text);
    let radix = if hexadecimal.is_some() { 16 } else { 10 };
    if digits.is_empty() || !digits.chars().all(|digit| digit.is_digit(radix)) {
        return Err(Problem::new(
            format!("{} is not a mark", quoted(text)),
            "give one number, like 7 or 0x10",
        ));
    }
    let Ok(mark) = u32::from_str_radix(digits, radix) else {
        let message = format!("{} has more than a mark's 32 bits", quoted(text));
        return Err(Problem::new(message, "give from 0 to 0xffffffff"));
    };
    // iptables reads such a number as octal, and tc prints hexadecimal so. They agree only below 8.
    if hexadecimal.is_none() && digits.starts_with('0') && mark >= 8 {
        let message = format!("{} could be octal, decimal or hexadecimal", quoted(text));
        return Err(Problem::new(message, "begin it with 0x, or remove the leading zeros"));
    }
    Ok(mark)
}

/// Parses `VALUE` or `VALUE/MASK`.
pub(super) fn masked_mark(text: &str) -> Result<MaskedMark, Problem> {
    let number = |text| {
        mark_named(text).map_err(|mut problem| {
            problem.help += r#"; a mask goes after a slash, like "0x2/0xff", and several marks in a list"#;
            problem
        })
    };
    let Some((value, mask)) = text.split_once('/') else {
        return Ok(MaskedMark { value: number(text)?, mask: u32::MAX });
    };
    let value = number(value)?;
    let mask = number(mask)?;
    if value & !mask != 0 {
        let message = format!("{} has bits outside its mask, so no mark matches it", quoted(text));
        let help = format!(
            r#"write "{:#x}/{mask:#x}" or "{value:#x}/{:#x}"; the mask is bits, not a prefix length"#,
            value & mask,
            value | mask
        );
        return Err(Problem::new(message, help));
    }
    Ok(MaskedMark { value, mask })
}

/// Checks that Linux allows an interface to have this name.
///
/// # Errors
/// If it does not.
pub fn check_interface_name(name: &str) -> Result<(), Problem> {
    let is_forbidden = |it: char| it == '/' || it == ':' || it.is_whitespace() || it.is_control();
    let has_valid_length = (1..=LONGEST_INTERFACE_NAME).contains(&name.len());
    if has_valid_length && !name.contains(is_forbidden) && name != "." && name != ".." {
        return Ok(());
    }
    let help = format!("give a name that `ip link` shows, of up to {LONGEST_INTERFACE_NAME} bytes");
    Err(Problem::new(format!("{} cannot be an interface's name", quoted(name)), help))
}

/// The interface that a value of `in_dev` names.
///
/// # Errors
/// If it is a pattern, or cannot be an interface's name.
pub fn interface_named(name: &str) -> Result<String, Problem> {
    if name.ends_with('+') || name.contains(['*', '?']) {
        let message = format!("{} has a wildcard, and those are not supported", quoted(name));
        return Err(Problem::new(message, "name each interface in full"));
    }
    check_interface_name(name)?;
    Ok(name.to_owned())
}

/// A cgroup's path from the root, with no slash at either end. The root's own is empty.
///
/// # Errors
/// If it is a pattern, or cannot be a cgroup's path.
pub fn cgroup_named(text: &str) -> Result<String, Problem> {
    let below_root =
        |root: &&str| text.strip_prefix(root).filter(|rest| rest.is_empty() || rest.starts_with('/'));
    let path = CGROUP_ROOTS.iter().find_map(below_root).unwrap_or(text).trim_matches('/');
    if path.contains(['*', '?']) {
        let message = format!("{} has a wildcard, and those are not supported", quoted(text));
        return Err(Problem::new(message, "name each cgroup in full, or one that is above them all"));
    }
    let fault = if path.len() > LONGEST_CGROUP_PATH {
        format!("is longer than {LONGEST_CGROUP_PATH} bytes")
    } else if path.contains(char::is_control) {
        "has a control character".to_owned()
    } else if path.trim() != path {
        "begins or ends with a space".to_owned()
    } else if path.contains("//") || path.split('/').any(|part| part == "." || part == "..") {
        "has `//`, `.` or `..` in it".to_owned()
    } else {
        return Ok(path.to_owned());
    };
    let help = r#"give the path that /proc/PID/cgroup shows, like "system.slice/backup.service""#;
    Err(Problem::new(format!("{} {fault}", quoted(text)), help))
}

/// The cgroup that a rule's `cgroup` key names.
pub(super) fn cgroup_in_rule(text: &str) -> Result<String, Problem> {
    let path = cgroup_named(text)?;
    if path.is_empty() {
        let message = format!("{} names no cgroup below the root", quoted(text));
        return Err(Problem::new(message, r#"name one, like "system.slice", or remove the key"#));
    }
    if path.split('/').count() > MAX_CGROUP_DEPTH {
        let message = format!("{} is more than {MAX_CGROUP_DEPTH} levels deep", quoted(text));
        return Err(Problem::new(message, "name a cgroup above it"));
    }
    Ok(path)
}
