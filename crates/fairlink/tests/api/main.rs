//! The library, through its public interface and in virtual time.

mod allocation;
mod buffers;
mod clock;
mod contract;
mod crowds;
mod design_terms;
mod direct;
mod exact;
mod floors;
mod flow_queues;
mod leaf_queues;
mod live_changes;
mod measure;
mod model;
mod on_demand;
mod paper;
mod policing;
mod proof;
mod push_out;
mod round_robin;
mod scenario;
mod search;
mod settings;
mod siblings;
mod stamps;
