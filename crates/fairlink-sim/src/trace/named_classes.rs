//! The rows of a CSV trace that names each packet's class.

use csv::ByteRecord;
use fairlink_policy::FlowKey;
use fairlink_text::Problem;

use super::csv_layout::NameColumns;
use super::records::Classes;
use crate::Packet;
use crate::traffic::HostNumbers;

/// The text of a required column, whose `name` is for diagnostics.
pub(super) fn required<'a>(row: &'a ByteRecord, column: usize, name: &str) -> Result<&'a str, Problem> {
    match std::str::from_utf8(row.get(column).unwrap_or_default()).map(str::trim) {
        Ok("") => Err(Problem::new(format!("the row has no {name}"), format!("give each row a {name}"))),
        Ok(text) => Ok(text),
        Err(_) => {
            Err(Problem::new(format!("the {name} is not UTF-8 text"), "save the trace as CSV in UTF-8"))
        }
    }
}

/// Finds the class, flow and host that each row names.
pub(super) struct NamedClasses<'a> {
    columns: NameColumns,
    classes: Classes<'a>,
    hosts: HostNumbers,
}

impl<'a> NamedClasses<'a> {
    /// With no column for the class, only groups that ignore it can be made.
    pub fn new(columns: NameColumns, classes: Classes<'a>) -> Result<Self, Problem> {
        let needs_class = !matches!(&classes, Classes::Groups(groups) if groups.is_one());
        if needs_class && columns.class.is_none() {
            let help = "name the columns time, class and size; only `fit --by all` needs no class";
            return Err(Problem::new("there is no `class` column", help));
        }
        let columns = if needs_class { columns } else { NameColumns::default() };
        Ok(Self { columns, classes, hosts: HostNumbers::default() })
    }

    pub fn packet(&mut self, row: &ByteRecord, arrival: u64, size: u32) -> Result<Packet, Problem> {
        let class = self.columns.class.map_or(Ok(""), |column| required(row, column, "class"))?;
        let optional =
            |column: Option<usize>| column.and_then(|index| row.get(index)).unwrap_or_default().trim_ascii();
        let spec = match &self.classes {
            Classes::Targets(spec) => spec,
            Classes::Groups(groups) => {
                let group = groups.of_row(class, optional(self.columns.flow))?;
                return Ok(Packet::new(arrival, group, size));
            }
        };
        let class = spec.target_named(class)?;
        let target = spec.target(class);
        let mut packet = Packet::new(arrival, class as u32, spec.overhead.charge(size));
        if target.has_flow_queues {
            packet.flow = FlowKey::new(0).of_bytes(optional(self.columns.flow));
        }
        if let Some(per_host) = target.per_host {
            let name = optional(self.columns.host);
            let key = match std::str::from_utf8(name).map(str::parse) {
                Ok(Ok(address)) => per_host.host(address),
                _ => hash_of_name(name),
            };
            packet.host = self.hosts.of(key);
        }
        Ok(packet)
    }
}

/// The key of a host that is not given as an address. At 128 bits, two names never collide in practice.
fn hash_of_name(name: &[u8]) -> u128 {
    (0..4).fold(0, |hash, part| hash << 32 | u128::from(FlowKey::new(part).of_bytes(name)))
}
