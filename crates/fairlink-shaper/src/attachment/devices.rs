//! Creating one direction's TAP device, and the sockets through which its worker receives and sends.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use fairlink_policy::LinkType;

use super::Method;
use crate::error::Error;
use crate::sys::bpf::SharedMap;
use crate::sys::links::Link;
use crate::sys::netlink::Netlink;
use crate::sys::rx_ring::RxRing;
use crate::sys::tap::{self, Tap};
use crate::sys::tx_socket::{Marks, TxSocket};
use crate::sys::{Direction, Hook};
use crate::worker::{Devices, Receiver, Transmitter};

/// How many packets a TAP device holds while its worker is busy: a few milliseconds of the smallest.
const TAP_QUEUE_LENGTH: u32 = 4096;

/// The name of the TAP device for one direction of the interface with this index, such as `fl2e`.
pub(crate) fn tap_name(index: u32, direction: Direction) -> String {
    format!("fl{index}{}", &direction.name()[..1])
}

/// The firewall mark on the packets that a worker sends back to this hook, by the classic method.
///
/// Each interface has its own, because shaped interfaces may be stacked (a VLAN on a card), and the lower
/// one must not take the upper one's packets for already shaped.
pub(super) fn mark(hook: Hook) -> u32 {
    0x7a00_0000 | (hook.index & 0x7f_ffff) << 1 | u32::from(hook.direction == Direction::Ingress)
}

/// A TAP device that is up, for one hook of an interface whose frames are of `link_type`.
pub(super) struct TapDevice {
    tap: Tap,
    pub link: Link,
    hook: Hook,
    link_type: LinkType,
}

impl TapDevice {
    pub fn create(netlink: &Netlink, hook: Hook, link_type: LinkType, method: Method) -> Result<Self, Error> {
        let name = tap_name(hook.index, hook.direction);
        // The eBPF programs put a prefix before every packet, which serves as its Ethernet header.
        let own_type = if method == Method::Classic { link_type } else { LinkType::Ethernet };
        let tap = match Tap::create(&name, own_type) {
            Ok(tap) => tap,
            Err(error) if error.kind() == ErrorKind::ResourceBusy => return Err(Error::AlreadyShaped),
            Err(error) => {
                let needs = "/dev/net/tun: run `modprobe tun`, or give the container that device";
                return Err(Error::system("make a TAP device", needs, error));
            }
        };

        let setup_error =
            |error| Error::system("set up a TAP device", "a kernel with traffic control", error);
        if method != Method::Classic {
            tap.queue_nothing().map_err(setup_error)?;
        } else if hook.direction == Direction::Ingress && link_type == LinkType::Ethernet {
            tap.hide_vlan_tags().map_err(setup_error)?;
        }
        let link = bring_up(netlink, &name).map_err(setup_error)?;
        Ok(Self { tap, link, hook, link_type })
    }

    /// Opens a worker's way to the device, with so many sender threads. The eBPF methods have a `shared` map.
    pub fn into_devices(self, shared: Option<&Arc<SharedMap>>, senders: usize) -> Result<Devices, Error> {
        let socket_error = |error| Error::system("open a packet socket", "CONFIG_PACKET, and 8 MB", error);
        let mut sockets = Vec::new();
        for sender in 0..senders.max(1) {
            let marks = match shared {
                Some(shared) => Marks::Restored { shared: shared.clone(), sender },
                None => Marks::Fixed(mark(self.hook)),
            };
            sockets.push(TxSocket::open(self.link.index, self.link_type, marks).map_err(socket_error)?);
        }
        let transmitter = if senders == 0 {
            Transmitter::Direct(sockets.remove(0))
        } else {
            Transmitter::spawn_senders(self.hook.direction, sockets).map_err(Error::resources)?
        };
        let receiver = match shared {
            Some(shared) => {
                let ring = RxRing::open(self.link.index).map_err(socket_error)?;
                Receiver::ring(self.tap, ring, shared.clone())
            }
            None => Receiver::tap(self.tap, self.link.address),
        };
        Ok(Devices { receiver, transmitter })
    }
}

/// Configures a new TAP device to carry packets of any size and to make none of its own, and sets it up.
fn bring_up(netlink: &Netlink, name: &str) -> io::Result<Link> {
    let link = netlink.link(name)?.ok_or(ErrorKind::NotFound)?;
    // This fails where /proc/sys is read-only. `configure_tap` still keeps the device from having an address.
    _ = std::fs::write(format!("/proc/sys/net/ipv6/conf/{name}/disable_ipv6"), "1");
    netlink.configure_tap(link.index, tap::MTU, TAP_QUEUE_LENGTH)?;
    netlink.set_noqueue(link.index)?;
    netlink.set_up(link.index)?;
    Ok(link)
}
