//! The real binary, shaping real packets between network namespaces that these tests make.
//!
//! They need root, or `unshare -Ur`, and some need `ip`, `tc`, `tcpdump`, `nft`, `ping` or `iperf3`. One that
//! cannot run says so and passes, unless `FAIRLINK_NETWORK_TESTS=required`.

#![cfg(target_os = "linux")]

mod accounting;
mod busy;
mod changing;
mod clients;
mod devices;
mod failing;
mod finding;
mod floods;
mod frames;
mod home;
mod marks;
mod masquerading;
mod matches;
mod monitoring;
mod nat;
mod net;
mod practising;
mod rates;
mod released;
mod reloading;
mod senders;
#[path = "../../../fairlink-bench/src/shaper/testbed/mod.rs"]
mod testbed;
#[path = "../cli/tutorial.rs"]
mod tutorial;
mod watching;
