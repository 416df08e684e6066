//! Running other programs.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;

use super::*;

/// A script in tools/ that keeps a server running. It stops the server when its input closes, however this process ends.
pub struct Keeper {
    pub facts: Value,
    pipes: Mutex<(Child, BufReader<ChildStdout>)>,
}

impl Keeper {
    pub fn start(script: &str) -> Self {
        let mut command = Command::new("python3");
        command.arg("-B").arg(format!("{ROOT}/tools/{script}")).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().expect("python3 is needed");
        let mut output = BufReader::new(child.stdout.take().unwrap());
        let mut line = String::new();
        output.read_line(&mut line).unwrap();
        let facts = serde_json::from_str(&line)
            .unwrap_or_else(|_| panic!("tools/{script} did not start: `make test` installs what it needs"));
        Self { facts, pipes: Mutex::new((child, output)) }
    }

    pub fn tell_and_block(&self, command: &str) {
        let (child, output) = &mut *self.pipes.lock();
        writeln!(child.stdin.as_mut().unwrap(), "{command}").unwrap();
        let mut line = String::new();
        output.read_line(&mut line).unwrap();
        assert_eq!(line, "done\n", "{command} failed");
    }

    pub async fn tell(self: &Arc<Self>, command: &'static str) {
        let keeper = self.clone();
        tokio::task::spawn_blocking(move || keeper.tell_and_block(command)).await.unwrap();
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        let _ = self.pipes.lock().0.wait();
    }
}

#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Ran {
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.out, self.err);
        self.out
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    /// Everything that it printed.
    #[track_caller]
    pub fn failed(self) -> String {
        assert_eq!(self.code, Some(1), "{}{}", self.out, self.err);
        self.out + &self.err
    }
}

pub fn command(program: &str, arguments: &[&str]) -> tokio::process::Command {
    let mut command = tokio::process::Command::new(program);
    command
        .args(arguments)
        .current_dir(ROOT)
        .kill_on_drop(true)
        .env("KUBECONFIG", "/nonexistent")
        .env("PYTHONDONTWRITEBYTECODE", "1");
    command
}

pub async fn feed(command: &mut tokio::process::Command, input: impl AsRef<[u8]>) -> Ran {
    let spawned = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let mut child = spawned.unwrap_or_else(|error| {
        panic!("cannot run {:?} ({error}): `make test` installs it", command.as_std().get_program())
    });
    let mut stdin = child.stdin.take().unwrap();
    let writing = async move { drop(stdin.write_all(input.as_ref()).await) };
    let output = tokio::join!(writing, child.wait_with_output()).1.unwrap();
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    Ran { code: output.status.code(), out: text(&output.stdout), err: text(&output.stderr) }
}

pub async fn run(program: &str, arguments: &[&str], input: impl AsRef<[u8]>) -> Ran {
    feed(&mut command(program, arguments), input).await
}

/// Runs a function of tests/checkers/independent.py, which shares no code with Hookyard.
pub async fn checker(function: &str, input: Value) -> Ran {
    run(&format!("{ROOT}/tools/python"), &["tests/checkers/independent.py", function], input.to_string()).await
}
