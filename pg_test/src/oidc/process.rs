//! A provider's process, which answers each line of JSON with one.

use std::io::{BufRead, BufReader, Read, Seek, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};

use serde_json::Value;

pub(super) struct Process {
    child: Child,
    input: ChildStdin,
    output: BufReader<ChildStdout>,
    errors: std::fs::File,
}

impl Process {
    pub(super) fn spawn(mut command: Command) -> Self {
        let errors = tempfile::tempfile().unwrap();
        let mut child = command
            // A Ctrl-C is for the parent, which then stops the provider in good order.
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(errors.try_clone().unwrap())
            .spawn()
            .expect("could not run the provider");
        let (input, output) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
        Self { child, input, output: BufReader::new(output), errors }
    }

    pub(super) fn ask(&mut self, question: &Value) -> Value {
        let mut line = String::new();
        let answered = writeln!(self.input, "{question}").and_then(|()| self.output.read_line(&mut line));
        if !matches!(answered, Ok(1..)) {
            self.errors.rewind().unwrap();
            self.errors.read_to_string(&mut line).unwrap();
            panic!("the provider has stopped:\n{line}");
        }
        serde_json::from_str(&line).unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
