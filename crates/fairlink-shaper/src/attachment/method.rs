//! The three ways to attach to an interface.

use serde::{Deserialize, Serialize};

/// How the shaper attaches to an interface. Unless one is asked for, the first that the kernel allows is used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Method {
    /// eBPF programs on TCX links, which the kernel removes when the process ends. It needs Linux 6.6.
    Tcx,
    /// eBPF programs as tc filters on a `clsact` qdisc.
    Filter,
    /// tc filters with `mirred`, and a watchdog process. It needs no bpf(2), so works in a user namespace.
    /// It sees only a packet's bytes, and loses its mark and its priority.
    Classic,
}

impl Method {
    /// Every method, the best first.
    pub const ALL: [Self; 3] = [Self::Tcx, Self::Filter, Self::Classic];

    /// The method's name in the JSON and on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Tcx => "tcx",
            Self::Filter => "filter",
            Self::Classic => "classic",
        }
    }

    /// Whether its redirects are tc filters, which need a `clsact` qdisc and outlive the process.
    pub(crate) fn uses_filters(self) -> bool {
        self != Self::Tcx
    }

    /// What the method needs of the kernel, worded to complete "it needs …".
    pub(crate) fn requirements(self) -> &'static str {
        match self {
            Self::Tcx => "Linux 6.6 or later; or leave out --attach",
            Self::Filter => {
                "Linux 5.10 or later, with the modules sch_ingress and cls_bpf, and no shared block on the interface"
            }
            Self::Classic => {
                "the kernel modules sch_ingress, cls_bpf and act_mirred, and no shared block on the interface"
            }
        }
    }
}
