//! The tower layers for HTTP and gRPC, which answer refusals themselves.

mod body;
mod limit;
mod permit;
mod refusal;

pub use self::body::{PermitBody, Settlement};
pub use self::limit::{HttpLimit, HttpLimitFuture, HttpLimitLayer};
pub use self::permit::{HttpPermit, HttpPermitLayer};
