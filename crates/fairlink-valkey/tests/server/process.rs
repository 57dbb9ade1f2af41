//! A real server on loopback. `FAIRLINK_STORE` names its program, which is `redis-server` by default.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;

pub struct Server {
    pub port: u16,
    arguments: Vec<String>,
    folder: TempDir,
    child: Option<Child>,
}

fn program() -> String {
    std::env::var("FAIRLINK_STORE").unwrap_or("redis-server".into())
}

/// Whether a program is installed. If not, it says that the test is not run, or fails where tests may not be skipped.
pub fn has_program(name: &str, version_flag: &str) -> bool {
    if Command::new(name).arg(version_flag).output().is_ok() {
        return true;
    }
    assert!(std::env::var("FAIRLINK_NETWORK_TESTS").as_deref() != Ok("required"), "{name} is not installed");
    // Written past the test harness, which hides what a passing test prints.
    _ = writeln!(
        std::io::stderr(),
        "NOT RUN: {}: it needs {name}",
        std::thread::current().name().unwrap_or("a test")
    );
    false
}

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

impl Server {
    /// `{port}` in an argument stands for its port.
    pub fn start(arguments: &[&str]) -> Option<Self> {
        has_program(&program(), "--version").then(|| {
            let arguments = arguments.iter().map(ToString::to_string).collect();
            let mut server =
                Self { port: free_port(), arguments, folder: TempDir::new().unwrap(), child: None };
            server.restart();
            server
        })
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn connect(&self) -> redis::Connection {
        redis::Client::open(self.url()).unwrap().get_connection().unwrap()
    }

    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            _ = child.kill().and_then(|()| child.wait());
        }
    }

    /// It comes back empty.
    pub fn restart(&mut self) {
        self.kill();
        let port = self.port.to_string();
        let child = Command::new(program())
            .args(["--bind", "127.0.0.1", "--port", &port, "--save", ""])
            .args(self.arguments.iter().map(|argument| argument.replace("{port}", &port)))
            .current_dir(&self.folder)
            .stdout(Stdio::null())
            .spawn();
        self.child = Some(child.unwrap());
        let began = Instant::now();
        while TcpStream::connect(("127.0.0.1", self.port)).is_err() {
            assert!(began.elapsed() < Duration::from_secs(30), "the server did not start");
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}
