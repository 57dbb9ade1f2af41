//! The control socket, by which commands reach a running shaper.
//!
//! A client sends one line of JSON, and gets one JSON value back: `{"Ok": …}`, or `{"Err": …}` with a diagnostic.
//! An answer that is cut short is not valid JSON, so the client can tell.

mod answer;
mod client;
mod paths;
mod socket;
mod status_json;

use fairlink_policy::Headers;
use serde::{Deserialize, Serialize};

pub(crate) use self::answer::ControlProtocol;
pub use self::client::Client;
pub use self::paths::FOLDER_VARIABLE;
pub(crate) use self::paths::check_device_name;
pub(crate) use self::socket::ControlSocket;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Request {
    Status,
    Reload,
    Which(Headers),
}
