//! The real binary, run in a scratch folder.

mod all_errors;
mod capture_files;
mod captures;
mod comparing;
mod csv_traces;
mod directions;
mod disciplines;
mod documents;
mod encapsulations;
mod gso;
#[cfg(unix)]
mod guides;
mod importing_filters;
mod importing_htb;
mod importing_libreqos;
mod importing_listings;
mod importing_qdiscs;
mod importing_results;
mod importing_scripts;
mod libreqos_shares;
#[cfg(target_os = "linux")]
mod limits;
mod mistakes;
mod networks;
mod operators;
mod outputs;
mod packet_lists;
mod pages;
mod papers;
mod policies;
mod push_out;
mod reacting;
mod released;
mod sandbox;
mod shares;
mod simulating;
mod starting;
mod tcp_capture;
#[cfg(unix)]
mod tutorial;
mod untidy;
mod which;
