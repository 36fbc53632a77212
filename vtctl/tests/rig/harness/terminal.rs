//! A command on a pseudo-terminal, and its user.

use std::fs::File;
use std::io::{Read, Write};
use std::process::{Child, Command};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

use nix::pty::{Winsize, openpty};

pub struct Terminal {
    pub child: Child,
    pub keyboard: File,
    screen: Receiver<String>,
    /// What has been shown and not yet waited for.
    unread: String,
}

impl Terminal {
    pub fn open(mut command: Command) -> Self {
        let size = Winsize {
            ws_row: 31,
            ws_col: 117,
            ws_xpixel: 0,
            ws_ypixel: 0,
        };
        let pair = openpty(&size, None).unwrap();
        let slave = || pair.slave.try_clone().unwrap();
        command.env("TERM", "dumb");
        command.stdin(slave()).stdout(slave()).stderr(slave());
        let (keyboard, (sender, screen)) = (File::from(pair.master), mpsc::channel());
        let mut master = keyboard.try_clone().unwrap();
        thread::spawn(move || {
            let mut bytes = [0; 4096];
            while let Ok(count @ 1..) = master.read(&mut bytes) {
                let text = String::from_utf8_lossy(&bytes[..count]);
                sender.send(text.into_owned()).ok();
            }
        });
        Self {
            child: command.spawn().unwrap(),
            keyboard,
            screen,
            unread: String::new(),
        }
    }

    /// Returns what was shown before `text`.
    #[track_caller]
    pub fn wait_for(&mut self, text: &str) -> String {
        loop {
            if let Some((before, after)) = self.unread.clone().split_once(text) {
                self.unread = after.into();
                return before.into();
            }
            let more = self.screen.recv_timeout(Duration::from_secs(300));
            self.unread += &more.unwrap_or_else(|_| panic!("no {text:?} in {:?}", self.unread));
        }
    }

    pub fn press(&mut self, keys: &str) {
        self.keyboard.write_all(keys.as_bytes()).unwrap();
    }

    #[track_caller]
    pub fn ask(&mut self, line: &str, expected: &str, prompt: &str) {
        self.press(&format!("{line}\r"));
        self.wait_for("\n");
        let answer = self.wait_for(prompt);
        assert!(answer.contains(expected), "{line}: {answer:?}");
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}
