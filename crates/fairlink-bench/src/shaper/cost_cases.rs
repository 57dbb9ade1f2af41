//! The policies and the traffic whose cost is measured. No link or class in them is the limit.

use std::fmt::{self, Write as _};
use std::net::{Ipv4Addr, SocketAddrV4};

use anyhow::Result;

use super::network::Network;
use super::testbed::load::Endpoints;
use super::testbed::{CLIENT, SERVER, nft};

/// Where all packets go.
pub const PORT: u16 = 9;

const FLOWS: u16 = 64;
const SITES: u32 = 10;
const ACCESS_POINTS: u32 = 200;
const SUBSCRIBERS: u32 = 10_000;
const FIRST_SUBSCRIBER: Ipv4Addr = Ipv4Addr::new(100, 64, 0, 0);

/// Gives each packet another mark than the one before.
const MARKING: &str = "table ip marking {
    chain label { type filter hook forward priority 0; meta mark set numgen inc mod 16 offset 1; }
}";

#[derive(Clone, Copy)]
pub enum Kind {
    OneClass,
    MarksAndNat,
    /// Sites, access points and subscribers, who have floors, caps and flow queues.
    Isp,
}

#[derive(Clone, Copy)]
pub struct Case {
    pub kind: Kind,
    pub senders: usize,
}

impl Case {
    /// Gives an unshaped network the routes and the firewall that the case needs.
    pub fn prepare(self, network: &Network) -> Result<()> {
        match self.kind {
            Kind::OneClass => Ok(()),
            Kind::MarksAndNat => nft::load(&network.router, &format!("{}\n{MARKING}", nft::MASQUERADE)),
            Kind::Isp => network.route_to_server(&format!("{FIRST_SUBSCRIBER}/10")),
        }
    }

    pub fn policy(self) -> Result<String> {
        Ok(match self.kind {
            Kind::OneClass => "link.rate = '10Gbit'\nclass = [{ name = 'default' }]".to_owned(),
            Kind::MarksAndNat => "link = { rate = '10Gbit', nat = true }
                class = [{ name = 'odd', match = [{ mark = '0x1/0x1', src = '10.0.1.0/24' }] }, { name = 'default' }]"
                .to_owned(),
            Kind::Isp => isp_policy()?,
        })
    }

    pub fn arguments(self) -> String {
        match self.senders {
            0 => "policy.toml --dev out".to_owned(),
            senders => format!("policy.toml --dev out --senders {senders}"),
        }
    }

    /// The flows, in the order in which they send.
    pub fn flows(self) -> Vec<Endpoints> {
        let flow = |source_port, address| Endpoints {
            source: SocketAddrV4::new(CLIENT, source_port),
            destination: SocketAddrV4::new(address, PORT),
        };
        match self.kind {
            Kind::OneClass | Kind::MarksAndNat => (0..FLOWS).map(|at| flow(2000 + at, SERVER)).collect(),
            // A prime stride visits every subscriber, in an order that is not the one in memory.
            Kind::Isp => (0..SUBSCRIBERS).map(|at| flow(2000, subscriber(at * 7919 % SUBSCRIBERS))).collect(),
        }
    }
}

impl fmt::Display for Case {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self.kind {
            Kind::OneClass => "Default settings",
            Kind::MarksAndNat => "Marks and NAT",
            Kind::Isp => "An ISP's 10,000 leaves",
        })?;
        if self.senders > 0 {
            write!(formatter, ", `--senders {}`", self.senders)?;
        }
        Ok(())
    }
}

fn subscriber(number: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(FIRST_SUBSCRIBER.to_bits() + number)
}

fn isp_policy() -> Result<String> {
    let mut text = "[link]\nrate = '10Gbit'\nqueue = 'fq-codel'\n".to_owned();
    for site in 0..SITES {
        writeln!(text, "[[class]]\nname = 'Site {site}'\nmax = '2Gbit'")?;
    }
    for point in 0..ACCESS_POINTS {
        writeln!(text, "[[class]]\nname = 'AP {point}'\nparent = 'Site {}'\nmax = '300Mbit'", point % SITES)?;
    }
    for number in 0..SUBSCRIBERS {
        writeln!(text, "[[class]]\nname = 'Subscriber {number}'\nparent = 'AP {}'", number % ACCESS_POINTS)?;
        writeln!(text, "min = '500kbit'\nmax = '50Mbit'\nmatch = [{{ dst = '{}' }}]", subscriber(number))?;
    }
    Ok(text)
}
