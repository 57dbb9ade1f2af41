//! Creating one direction's TAP device and transmit socket.

use std::io::{self, ErrorKind};

use fairlink_policy::LinkType;

use super::Method;
use crate::error::Error;
use crate::sys::links::Link;
use crate::sys::netlink::Netlink;
use crate::sys::tap::{self, Tap};
use crate::sys::tx_socket::TxSocket;
use crate::sys::{Direction, Hook};
use crate::worker::Devices;

/// How many packets a TAP device holds while its worker is busy: a few milliseconds of the smallest.
const TAP_QUEUE_LENGTH: u32 = 4096;

/// The name of the TAP device for one direction of the interface with this index, such as `fl2e`.
pub(crate) fn tap_name(index: u32, direction: Direction) -> String {
    format!("fl{index}{}", &direction.name()[..1])
}

/// The firewall mark on the packets that a worker sends back to this hook.
///
/// Each interface has its own, because shaped interfaces may be stacked (a VLAN on a card), and the lower
/// one must not take the upper one's packets for already shaped.
pub(super) fn mark(hook: Hook) -> u32 {
    0x7a00_0000 | (hook.index & 0x7f_ffff) << 1 | u32::from(hook.direction == Direction::Ingress)
}

/// Creates the devices for one hook of an interface. Returns them, and the index of the TAP device.
pub(super) fn open(
    netlink: &Netlink,
    hook: Hook,
    link_type: LinkType,
    method: Method,
) -> Result<(Devices, u32), Error> {
    let name = tap_name(hook.index, hook.direction);
    let tap = match Tap::create(&name, link_type) {
        Ok(tap) => tap,
        Err(error) if error.kind() == ErrorKind::ResourceBusy => return Err(Error::AlreadyShaped),
        Err(error) => {
            let needs = "/dev/net/tun: run `modprobe tun`, or give the container that device";
            return Err(Error::system("make a TAP device", needs, error));
        }
    };

    let setup_error = |error| Error::system("set up a TAP device", "a kernel with traffic control", error);
    let mirred_would_strip_tags =
        method == Method::Classic && hook.direction == Direction::Ingress && link_type == LinkType::Ethernet;
    if mirred_would_strip_tags {
        tap.hide_vlan_tags().map_err(setup_error)?;
    }
    let tap_link = bring_up(netlink, &name).map_err(setup_error)?;

    let tx_socket = TxSocket::open(tap_link.index, link_type, mark(hook))
        .map_err(|error| Error::system("open a packet socket", "a kernel with CONFIG_PACKET", error))?;
    Ok((Devices { tap, tx_socket, own_address: tap_link.address }, tap_link.index))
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
