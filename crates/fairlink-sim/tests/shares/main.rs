//! Long-run rates under `wf2q-m+` and `wf2q-m-fast`: what busy classes get, what is guaranteed, who is at risk, and what the audit sees.

mod auditing;
mod crowds;
mod guarantees;
mod inputs;
mod risks;
