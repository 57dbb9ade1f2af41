//! Requests to the kernel over netlink.
//!
//! Only the few attributes that are needed are looked at, so those of a later kernel do no harm.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::buffer::spare_capacity;
use rustix::io::{Errno, retry_on_intr};
use rustix::net::netlink::{NETFILTER, SocketAddrNetlink};
use rustix::net::{
    AddressFamily, Protocol, RecvFlags, SendFlags, SocketFlags, SocketType, bind, recv, send, socket_with,
};

/// The length of `struct nlmsghdr`.
const HEADER: usize = 16;

// Offsets in that header.
const KIND: usize = 4;
const FLAGS: usize = 6;

/// Room for most requests, in bytes.
const USUAL_REQUEST: usize = 128;

/// How many events one call discards at most, so that a storm of them cannot hold up the caller.
const MAX_EVENTS_PER_DRAIN: usize = 4096;

pub(crate) const CREATE: u16 = (libc::NLM_F_CREATE | libc::NLM_F_EXCL) as u16;
pub(crate) const DUMP: u16 = libc::NLM_F_DUMP as u16;

/// A request that is being built: a header, a fixed structure, and then attributes.
pub(crate) struct Message(Vec<u8>);

impl Message {
    /// Starts a request. `fixed` is the structure that comes before the attributes.
    pub fn new(kind: u16, flags: u16, fixed: &[u8]) -> Self {
        let flags = flags | libc::NLM_F_REQUEST as u16;
        let mut bytes = Vec::with_capacity(USUAL_REQUEST);
        for part in [&[0; 4][..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8], fixed] {
            bytes.extend(part);
        }
        Self(bytes)
    }

    /// Asks for an acknowledgement after any reply.
    fn acknowledged(mut self) -> Self {
        let flags = u16::from_ne_bytes([self.0[FLAGS], self.0[FLAGS + 1]]) | libc::NLM_F_ACK as u16;
        self.0[FLAGS..][..2].copy_from_slice(&flags.to_ne_bytes());
        self
    }

    pub fn bytes(self, kind: u16, value: &[u8]) -> Self {
        self.nested(kind, |message| message.raw(value))
    }

    pub fn number(self, kind: u16, value: u32) -> Self {
        self.bytes(kind, &value.to_ne_bytes())
    }

    pub fn text(self, kind: u16, value: &str) -> Self {
        self.bytes(kind, &[value.as_bytes(), &[0]].concat())
    }

    /// Appends bytes that are not an attribute.
    pub fn raw(mut self, bytes: &[u8]) -> Self {
        self.0.extend(bytes);
        self
    }

    /// Appends an attribute whose value is all that `fill` appends.
    pub fn nested(self, kind: u16, fill: impl FnOnce(Self) -> Self) -> Self {
        let start = self.0.len();
        let Self(mut bytes) = fill(self.raw(&[0; 2]).raw(&kind.to_ne_bytes()));
        let length = (bytes.len() - start) as u16;
        bytes[start..][..2].copy_from_slice(&length.to_ne_bytes());
        bytes.resize(bytes.len().next_multiple_of(4), 0);
        Self(bytes)
    }
}

pub(crate) fn u32_at(bytes: &[u8], at: usize) -> Option<u32> {
    bytes.get(at..)?.first_chunk().map(|&word| u32::from_ne_bytes(word))
}

pub(crate) fn u16_at(bytes: &[u8], at: usize) -> Option<u16> {
    bytes.get(at..)?.first_chunk().map(|&pair| u16::from_ne_bytes(pair))
}

/// Finds the value of an attribute in a reply whose fixed structure is `fixed` bytes long.
pub(crate) fn attribute(reply: &[u8], fixed: usize, kind: u16) -> Option<&[u8]> {
    let mut rest = reply.get(fixed..)?;
    loop {
        let length = usize::from(u16_at(rest, 0)?);
        let value = rest.get(4..length)?;
        if u16_at(rest, 2)? & libc::NLA_TYPE_MASK as u16 == kind {
            return Some(value);
        }
        rest = rest.get(length.next_multiple_of(4)..)?;
    }
}

/// The values of all attributes in a list.
pub(crate) fn list(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = usize::from(u16_at(rest, 0)?);
        let value = rest.get(4..length)?;
        rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(value)
    })
}

/// Reads a string that ends with a NUL.
pub(crate) fn text(value: &[u8]) -> String {
    String::from_utf8_lossy(value.split(|&byte| byte == 0).next().unwrap_or_default()).into_owned()
}

/// Reads the message that ends the replies, which has zero or a negated error number.
fn error_in(body: &[u8]) -> io::Result<()> {
    match u32_at(body, 0).unwrap_or(0) as i32 {
        0.. => Ok(()),
        error => Err(io::Error::from_raw_os_error(-error)),
    }
}

/// A netlink socket. It belongs to the network namespace of the thread that opened it.
pub(crate) struct Netlink(OwnedFd);

impl Netlink {
    /// Opens a socket for interfaces and traffic control.
    pub fn open() -> io::Result<Self> {
        Self::open_for(None)
    }

    pub fn open_netfilter() -> io::Result<Self> {
        Self::open_for(Some(NETFILTER))
    }

    fn open_for(protocol: Option<Protocol>) -> io::Result<Self> {
        Ok(Self(socket_with(AddressFamily::NETLINK, SocketType::RAW, SocketFlags::CLOEXEC, protocol)?))
    }

    /// Opens a socket that becomes readable when an interface, a qdisc or a filter changes.
    pub fn subscribe() -> io::Result<Self> {
        let netlink = Self::open()?;
        bind(&netlink.0, &SocketAddrNetlink::new(0, (libc::RTMGRP_LINK | libc::RTMGRP_TC) as u32))?;
        Ok(netlink)
    }

    /// Discards the pending events, and returns whether there were any. Events lost to an overflow count too.
    pub fn drain_events(&self) -> bool {
        let mut any = false;
        for _ in 0..MAX_EVENTS_PER_DRAIN {
            match recv(&self.0, &mut [0_u8; HEADER], RecvFlags::DONTWAIT) {
                Ok(_) | Err(Errno::NOBUFS) => any = true,
                Err(_) => break,
            }
        }
        any
    }

    fn send(&self, Message(mut request): Message) -> io::Result<()> {
        let length = request.len() as u32;
        request[..4].copy_from_slice(&length.to_ne_bytes());
        retry_on_intr(|| send(&self.0, &request, SendFlags::empty()))?;
        Ok(())
    }

    /// Sends a request that the kernel answers at once with one reply, and gives `parse` the start of that
    /// without its header. It is quick enough for the packet path.
    pub fn query_one<R>(&self, request: Message, parse: impl FnOnce(&[u8]) -> R) -> io::Result<R> {
        self.send(request)?;
        let mut buffer = [0; 512];
        let (length, _) = recv(&self.0, &mut buffer, RecvFlags::DONTWAIT)?;
        let body = buffer[..length].get(HEADER..).ok_or(io::ErrorKind::InvalidData)?;
        if u16_at(&buffer, KIND) == Some(libc::NLMSG_ERROR as u16) {
            error_in(body)?;
        }
        Ok(parse(body))
    }

    /// Sends a request, and returns the replies without their headers.
    pub fn query(&self, request: Message) -> io::Result<Vec<Vec<u8>>> {
        self.send(request.acknowledged())?;
        let mut replies = Vec::new();
        let mut buffer = Vec::with_capacity(1 << 16);
        loop {
            buffer.clear();
            retry_on_intr(|| recv(&self.0, spare_capacity(&mut buffer), RecvFlags::empty()))?;
            let mut rest = &buffer[..];
            while let Some(length) = u32_at(rest, 0).map(|length| length as usize) {
                let body = rest.get(HEADER..length).ok_or(io::ErrorKind::InvalidData)?;
                let kind = u16_at(rest, KIND).map(i32::from);
                if matches!(kind, Some(libc::NLMSG_ERROR | libc::NLMSG_DONE)) {
                    return error_in(body).map(|()| replies);
                }
                replies.push(body.to_vec());
                rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }

    /// Sends a request that changes something, and waits for its acknowledgement.
    pub fn execute(&self, request: Message) -> io::Result<()> {
        self.query(request).map(drop)
    }
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
