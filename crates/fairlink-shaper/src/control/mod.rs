//! The control socket, by which commands reach a running shaper.
//!
//! A client sends one line of JSON, and gets one JSON value back: `{"Ok": …}`, or `{"Err": …}` with a diagnostic.

mod answer;
mod client;
mod paths;
mod socket;

use fairlink_policy::Headers;
use serde::{Deserialize, Serialize};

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
