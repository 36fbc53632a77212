//! The dissertation's epidemic model, with a harmless token in place of a worm.
//!
//! Every node serves data, and fetches some from a random node every 10 to 100 ms. A node that has
//! the token also makes such requests that hand it on. Each prints when it first got it.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Once;
use std::thread::{self, Scope};
use std::time::Duration;

use anyhow::Result;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::timers::{now, sleep_until};
use crate::udp::resolve;

const PORT: u16 = 3002;
const TOKEN_BYTES: usize = 4096;

struct Host {
    index: u64,
    peers: Vec<SocketAddr>,
    token: Once,
}

/// The nodes are `n1`, `n2`, … The first has the token from `begin` on.
pub fn run(index: u64, nodes: u64, begin: Duration) -> Result<()> {
    let listener = TcpListener::bind(("0.0.0.0", PORT))?;
    let others = (1..=nodes).filter(|&other| other != index);
    let peers = others
        .map(|other| resolve(&format!("n{other}"), PORT))
        .collect::<Result<_>>()?;
    let host = &Host {
        index,
        peers,
        token: Once::new(),
    };
    sleep_until(begin)?;
    thread::scope(|scope| {
        scope.spawn(|| host.make_requests(0));
        if index == 1 {
            host.take_token(scope)?;
        }
        loop {
            let (stream, _) = listener.accept()?;
            scope.spawn(move || host.serve(stream, scope).expect("a request failed"));
        }
    })
}

impl Host {
    fn take_token<'a>(&'a self, scope: &'a Scope<'a, '_>) -> Result<()> {
        let at = now()?.as_nanos();
        self.token.call_once(|| {
            scope.spawn(|| self.make_requests(TOKEN_BYTES));
            println!("{at}");
        });
        Ok(())
    }

    /// A request is the length of the answer, and then the token if there is one.
    fn serve<'a>(&'a self, mut stream: TcpStream, scope: &'a Scope<'a, '_>) -> Result<()> {
        let mut length = [0; 2];
        stream.read_exact(&mut length)?;
        stream.write_all(&vec![0; u16::from_le_bytes(length).into()])?;
        stream.shutdown(Shutdown::Write)?;
        if io::copy(&mut stream, &mut io::sink())? == TOKEN_BYTES as u64 {
            self.take_token(scope)?;
        }
        Ok(())
    }

    fn make_requests(&self, token_bytes: usize) {
        let mut random = ChaCha8Rng::seed_from_u64(self.index << 16 | token_bytes as u64);
        let mut request = || -> Result<()> {
            thread::sleep(Duration::from_micros(random.random_range(10_000..=100_000)));
            let mut stream =
                TcpStream::connect(self.peers[random.random_range(0..self.peers.len())])?;
            stream.write_all(&random.random_range(1024..=10_240_u16).to_le_bytes())?;
            io::copy(&mut stream, &mut io::sink())?;
            Ok(stream.write_all(&vec![0; token_bytes])?)
        };
        loop {
            request().expect("a request failed");
        }
    }
}
