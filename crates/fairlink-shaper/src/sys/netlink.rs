//! Requests to the kernel's routing netlink.
//!
//! Only the few attributes that are needed are looked at, so those of a later kernel do no harm.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::buffer::spare_capacity;
use rustix::io::{Errno, retry_on_intr};
use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{
    AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, bind, recv, send, socket_with,
};

const HEADER: usize = 16;

pub(crate) const CREATE: u16 = (libc::NLM_F_CREATE | libc::NLM_F_EXCL) as u16;
pub(crate) const DUMP: u16 = libc::NLM_F_DUMP as u16;

pub(crate) struct Message(Vec<u8>);

impl Message {
    /// `fixed` is the structure that comes before the attributes.
    pub fn new(kind: u16, flags: u16, fixed: &[u8]) -> Self {
        let flags = flags | (libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u16;
        Self([&[0; 4][..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8], fixed].concat())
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

    pub fn raw(mut self, bytes: &[u8]) -> Self {
        self.0.extend(bytes);
        self
    }

    pub fn nested(self, kind: u16, fill: impl FnOnce(Self) -> Self) -> Self {
        let start = self.0.len();
        let Self(mut bytes) = fill(self.raw(&[0; 2]).raw(&kind.to_ne_bytes()));
        let length = (bytes.len() - start) as u16;
        bytes[start..][..2].copy_from_slice(&length.to_ne_bytes());
        bytes.resize(bytes.len().next_multiple_of(4), 0);
        Self(bytes)
    }
}

pub(crate) fn number_at(bytes: &[u8], at: usize) -> Option<u32> {
    bytes.get(at..)?.first_chunk().map(|&word| u32::from_ne_bytes(word))
}

pub(crate) fn short_at(bytes: &[u8], at: usize) -> Option<u16> {
    bytes.get(at..)?.first_chunk().map(|&pair| u16::from_ne_bytes(pair))
}

/// An attribute of a reply whose fixed part has this length.
pub(crate) fn attribute(reply: &[u8], fixed: usize, kind: u16) -> Option<&[u8]> {
    let mut rest = reply.get(fixed..)?;
    loop {
        let length = usize::from(short_at(rest, 0)?);
        let value = rest.get(4..length)?;
        if short_at(rest, 2)? & libc::NLA_TYPE_MASK as u16 == kind {
            return Some(value);
        }
        rest = rest.get(length.next_multiple_of(4)..)?;
    }
}

pub(crate) fn text(value: &[u8]) -> String {
    String::from_utf8_lossy(value.split(|&byte| byte == 0).next().unwrap_or_default()).into_owned()
}

/// It belongs to the network namespace of the thread that opened it.
pub(crate) struct Netlink(OwnedFd);

impl Netlink {
    pub fn open() -> io::Result<Self> {
        Ok(Self(socket_with(AddressFamily::NETLINK, SocketType::RAW, SocketFlags::CLOEXEC, None)?))
    }

    /// One that becomes readable when an interface, a qdisc or a filter changes.
    pub fn watching() -> io::Result<Self> {
        let netlink = Self::open()?;
        bind(&netlink.0, &SocketAddrNetlink::new(0, (libc::RTMGRP_LINK | libc::RTMGRP_TC) as u32))?;
        Ok(netlink)
    }

    /// Whether anything has changed since the last call. Lost news counts too.
    pub fn has_news(&self) -> bool {
        let next = || recv(&self.0, &mut [0_u8; 16], RecvFlags::DONTWAIT);
        (0..4096).take_while(|_| matches!(next(), Ok(_) | Err(Errno::NOBUFS))).count() > 0
    }

    /// The replies, without their headers.
    pub fn ask(&self, Message(mut request): Message) -> io::Result<Vec<Vec<u8>>> {
        let length = request.len() as u32;
        request[..4].copy_from_slice(&length.to_ne_bytes());
        retry_on_intr(|| send(&self.0, &request, SendFlags::empty()))?;
        let (mut replies, mut buffer) = (Vec::new(), Vec::with_capacity(1 << 16));
        loop {
            buffer.clear();
            retry_on_intr(|| recv(&self.0, spare_capacity(&mut buffer), RecvFlags::empty()))?;
            let mut rest = &buffer[..];
            while let Some(length) = number_at(rest, 0).map(|length| length as usize) {
                let body = rest.get(HEADER..length).ok_or(io::ErrorKind::InvalidData)?;
                if matches!(short_at(rest, 4).map(i32::from), Some(libc::NLMSG_ERROR | libc::NLMSG_DONE)) {
                    return match number_at(body, 0).unwrap_or(0) as i32 {
                        0.. => Ok(replies),
                        error => Err(io::Error::from_raw_os_error(-error)),
                    };
                }
                replies.push(body.to_vec());
                rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }

    pub fn tell(&self, request: Message) -> io::Result<()> {
        self.ask(request).map(drop)
    }
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
