//! A scratch folder, and what a run in it gave.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;

pub const BINARY: &str = env!("CARGO_BIN_EXE_fairlink");

pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

pub struct Sandbox(TempDir);

#[derive(Debug)]
pub struct Run {
    pub status: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Sandbox {
    /// The policy is saved as `p.toml`.
    pub fn new(policy: &str) -> Self {
        let sandbox = Self(tempfile::tempdir().unwrap());
        sandbox.write("p.toml", policy);
        sandbox
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> &Self {
        std::fs::write(self.path(name), contents).unwrap();
        self
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// Arguments are separated by spaces, and `< name` at the end gives standard input.
    pub fn command(&self, line: &str) -> Command {
        let (arguments, input) =
            line.split_once(" < ").map_or((line, None), |(arguments, name)| (arguments, Some(name)));
        let mut command = Command::new(BINARY);
        command.args(arguments.split(' ')).current_dir(self.0.path());
        command.stdin(input.map_or_else(Stdio::null, |name| File::open(self.path(name)).unwrap().into()));
        command
    }

    pub fn run(&self, line: &str) -> Run {
        Run::of(&mut self.command(line))
    }
}

impl Run {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Self { status: output.status.code(), out, err }
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.status, Some(0), "{self:?}");
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        assert_eq!(self.status, Some(0), "{self:?}");
        serde_json::from_str(&self.out).unwrap()
    }

    /// One number for each class in the JSON; NaN where it is null.
    #[track_caller]
    pub fn column(&self, key: &str) -> Vec<f64> {
        let number = |class: &Value| class.get(key).unwrap().as_f64().unwrap_or(f64::NAN);
        self.json()["classes"].as_array().unwrap().iter().map(number).collect()
    }

    /// It must have exited with 2, printed no result, and said all these things and a cure.
    #[track_caller]
    pub fn refused(&self, words: &[&str]) {
        let said = words.iter().chain(&["help: "]).all(|words| self.err.contains(words));
        assert_eq!(self.status, Some(2), "{self:?}");
        assert!(self.out.is_empty(), "{self:?}");
        assert!(said, "{self:?}");
    }
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut encoder, bytes).unwrap();
    encoder.finish().unwrap()
}

pub fn utf16(text: &str) -> Vec<u8> {
    "\u{feff}".encode_utf16().chain(text.encode_utf16()).flat_map(u16::to_le_bytes).collect()
}
