//! Lets the later fragments of a datagram, which have no ports, follow its first.

use std::net::IpAddr;

use hashbrown::HashMap;

use super::headers::{Fragment, Headers};

/// At least so many of the latest datagrams are remembered, and at most twice as many, in about 2 MB.
/// Fragments are sent back to back, so few other datagrams come between those of one.
const REMEMBERED: usize = 4096;

/// What the fragments of one datagram have in common.
#[derive(PartialEq, Eq, Hash)]
struct Datagram {
    vlan: Option<u16>,
    src: Option<IpAddr>,
    dst: Option<IpAddr>,
    proto: Option<u8>,
    id: u32,
}

impl Datagram {
    fn of(headers: &Headers, fragment: Fragment) -> Self {
        // In IPv6 the protocol may lie behind further headers, which only the first fragment has.
        let proto = headers.proto.filter(|_| headers.src.is_some_and(|src| src.is_ipv4()));
        Self { vlan: headers.vlan, src: headers.src, dst: headers.dst, proto, id: fragment.id }
    }
}

/// What was decided for the first fragments of the latest datagrams. It allocates nothing until it meets one.
pub struct FirstFragments<T> {
    newer: HashMap<Datagram, T>,
    older: HashMap<Datagram, T>,
}

impl<T> Default for FirstFragments<T> {
    fn default() -> Self {
        Self { newer: HashMap::new(), older: HashMap::new() }
    }
}

impl<T: Copy> FirstFragments<T> {
    /// For a later fragment, what was remembered of its first.
    #[inline]
    pub fn recall(&self, headers: &Headers) -> Option<T> {
        let fragment = headers.which_fragment.filter(|fragment| !fragment.is_first)?;
        self.find(&Datagram::of(headers, fragment))
    }

    /// Remembers `decision` if the packet is a first fragment.
    #[inline]
    pub fn remember(&mut self, headers: &Headers, decision: T) {
        if let Some(fragment @ Fragment { is_first: true, .. }) = headers.which_fragment {
            self.insert(Datagram::of(headers, fragment), decision);
        }
    }

    #[cold]
    fn find(&self, datagram: &Datagram) -> Option<T> {
        self.newer.get(datagram).or_else(|| self.older.get(datagram)).copied()
    }

    #[cold]
    fn insert(&mut self, datagram: Datagram, decision: T) {
        if self.newer.len() == REMEMBERED {
            std::mem::swap(&mut self.newer, &mut self.older);
            self.newer.clear();
        }
        self.newer.insert(datagram, decision);
    }
}
