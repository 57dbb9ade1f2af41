//! The policy, the changes and the traffic that the benchmarks of reloading share.

use std::fmt::Write as _;
use std::net::Ipv4Addr;

use anyhow::Result;

const ACCESS_POINTS: u32 = 1000;
pub const SUBSCRIBERS: u32 = 99_000;
pub const FIRST_ADDRESS: u32 = 0x6440_0000;
pub const PACKETS_PER_SECOND: f64 = 30_000.0;

/// One class at the top, its access points, and their subscribers with a floor, a cap and an address each.
pub fn policy() -> Result<String> {
    let mut text = "[link]\nrate = '100Gbit'\n[[class]]\nname = 'top'\n".to_owned();
    for point in 0..ACCESS_POINTS {
        writeln!(text, "[[class]]\nname = 'AP {point}'\nparent = 'top'\nmax = '600Mbit'")?;
    }
    for number in 0..SUBSCRIBERS {
        let address = Ipv4Addr::from_bits(FIRST_ADDRESS + number);
        writeln!(text, "[[class]]\nname = 'Subscriber {number}'\nparent = 'AP {}'", number % ACCESS_POINTS)?;
        writeln!(text, "min = '500kbit'\nmax = '50Mbit'\nmatch = [{{ dst = '{address}' }}]")?;
    }
    Ok(text)
}

/// Each reload's name, and the text that it replaces in the policy.
pub const CHANGES: [(&str, &str, &str); 7] = [
    ("the same file", "", ""),
    ("the top class renamed", "'top'", "'root'"),
    ("every cap changed", "'50Mbit'", "'60Mbit'"),
    ("every leaf renamed", "'Subscriber ", "'Customer "),
    (
        "a class put above the top",
        "name = 'top'",
        "name = 'above'\n[[class]]\nparent = 'above'\nname = 'top'",
    ),
    (
        "flow queues for the last leaf",
        "name = 'Subscriber 98999'",
        "name = 'Subscriber 98999'\nqueue = 'fq-codel'",
    ),
    ("the link's rate changed", "'100Gbit'", "'120Gbit'"),
];
