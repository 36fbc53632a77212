//! QEMU's machine protocol (QMP), as far as it takes to save a rig and to restore one.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, IoSlice};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use serde_json::{Value, json};

use crate::timeouts::HANG_TIMEOUT;
use vtsim_control::at_socket;

pub const SOCKET: &str = "monitor";
const RETRY_PERIOD: Duration = Duration::from_millis(5);

pub struct Monitor<'a> {
    stream: BufReader<UnixStream>,
    /// Called before each retry. An error ends the wait.
    keep_waiting: &'a mut dyn FnMut() -> io::Result<()>,
}

impl<'a> Monitor<'a> {
    pub fn connect(
        folder: &Path,
        keep_waiting: &'a mut dyn FnMut() -> io::Result<()>,
    ) -> io::Result<Self> {
        let stream = loop {
            match at_socket(folder, SOCKET, UnixStream::connect) {
                Ok(stream) => break stream,
                Err(_) => {
                    keep_waiting()?;
                    sleep(RETRY_PERIOD);
                }
            }
        };
        stream.set_read_timeout(Some(HANG_TIMEOUT))?;
        let mut monitor = Self {
            stream: BufReader::new(stream),
            keep_waiting,
        };
        monitor.call("qmp_capabilities", json!({}), None)?;
        Ok(monitor)
    }

    /// Dom0 stops the rig through the pvpanic device, which QEMU reports as a panic.
    pub fn await_stop(&mut self) -> io::Result<()> {
        self.wait_for("query-status", "guest-panicked")
    }

    /// Appends the state of a rig that has stopped to `file`.
    pub fn save(&mut self, file: &File) -> io::Result<()> {
        self.call(
            "migrate-set-parameters",
            json!({"max-bandwidth": 1_u64 << 40}),
            None,
        )?;
        self.migrate("migrate", file)
    }

    /// Reads a state from `file`'s current position, and lets the rig go on. The rig's first call may hold
    /// up QEMU's answer to that, so this returns the connection, to be kept open, instead of waiting.
    pub fn restore(mut self, file: &File) -> io::Result<UnixStream> {
        self.migrate("migrate-incoming", file)?;
        self.send("cont", json!({}), None)?;
        Ok(self.stream.into_inner())
    }

    fn migrate(&mut self, command: &str, file: &File) -> io::Result<()> {
        self.call("getfd", json!({"fdname": "state"}), Some(file))?;
        self.call(command, json!({"uri": "fd:state"}), None)?;
        self.wait_for("query-migrate", "completed")
    }

    fn wait_for(&mut self, query: &str, status: &str) -> io::Result<()> {
        loop {
            match self.call(query, json!({}), None)? {
                answer if answer["status"] == status => return Ok(()),
                answer if answer["status"] == "failed" => {
                    return Err(io::Error::other(answer["error-desc"].to_string()));
                }
                _ => {
                    (self.keep_waiting)()?;
                    sleep(RETRY_PERIOD);
                }
            }
        }
    }

    fn send(&self, command: &str, arguments: Value, file: Option<&File>) -> io::Result<()> {
        let request = json!({"execute": command, "arguments": arguments}).to_string();
        let descriptors: Vec<_> = file.iter().map(|file| file.as_raw_fd()).collect();
        let rights: Vec<_> = descriptors
            .chunks(1)
            .map(ControlMessage::ScmRights)
            .collect();
        let socket = self.stream.get_ref().as_raw_fd();
        sendmsg::<()>(
            socket,
            &[IoSlice::new(request.as_bytes())],
            &rights,
            MsgFlags::MSG_NOSIGNAL,
            None,
        )?;
        Ok(())
    }

    fn call(&mut self, command: &str, arguments: Value, file: Option<&File>) -> io::Result<Value> {
        self.send(command, arguments, file)?;
        // The greeting and events are of no interest.
        for line in (&mut self.stream).lines() {
            let message: Value = serde_json::from_str(&line?)?;
            match (message.get("return"), message.get("error")) {
                (Some(answer), _) => return Ok(answer.clone()),
                (_, Some(error)) => return Err(io::Error::other(error["desc"].to_string())),
                _ => {}
            }
        }
        Err(ErrorKind::UnexpectedEof.into())
    }
}
