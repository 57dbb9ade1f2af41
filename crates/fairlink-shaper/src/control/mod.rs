//! The control socket, by which commands reach a running shaper.
//!
//! A client sends one line of JSON, and gets one JSON value back: `{"Ok": …}`, or `{"Err": …}` with a diagnostic.
//! An answer that is cut short is not valid JSON, so the client can tell.

mod answer;
mod client;
mod paths;
mod socket;
mod status_json;

use fairlink_policy::PacketQuery;
use fairlink_text::Problem;
use serde::{Deserialize, Serialize};

pub(crate) use self::answer::{ControlProtocol, to_json};
pub use self::client::Client;
pub use self::paths::FOLDER_VARIABLE;
pub(crate) use self::paths::check_device_name;
pub(crate) use self::socket::ControlSocket;
pub use crate::changing::{
    ChangeReport, DirectionChanges, DirectionReport, ReloadReport, Scope, SetRequest, Setting, UndoRequest,
    Way,
};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Request {
    Status,
    /// The status of one class or address.
    #[serde(rename = "status_of")]
    StatusOf(String),
    /// It is answered with only the warnings, as the first release's client expects.
    Reload,
    #[serde(rename = "reload_and_report")]
    ReloadAndReport,
    #[serde(rename = "dry_run")]
    DryRun,
    Set(SetRequest),
    Undo(UndoRequest),
    Which(PacketQuery),
    /// `Which` under a name that the first release refuses. It would ignore a mark, an interface, a cgroup
    /// or a length in the request that it knows.
    #[serde(rename = "which_extended")]
    WhichExtended(PacketQuery),
}

/// The refusal of a request that is not one of these. The first release's is the same.
fn unknown_request() -> Problem {
    Problem::new("the shaper does not know this request", "restart it, if fairlink has been upgraded")
}

impl Request {
    /// The oldest request that can carry all of this packet.
    fn which(packet: PacketQuery) -> Self {
        let has_names = packet.in_dev.is_some() || packet.cgroup.is_some();
        let has_mark = packet.headers.mark.is_some_and(|mark| mark != 0);
        if has_names || has_mark || packet.headers.length.is_some() {
            Self::WhichExtended(packet)
        } else {
            Self::Which(packet)
        }
    }
}
