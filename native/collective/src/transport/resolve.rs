//! Host names to addresses.

use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;

use super::wait::{Deadline, TICK};
use crate::{Abort, Result};

/// The addresses of `host`, a name or an IP address (Spark puts IPv6 ones in brackets).
///
/// The inner error is the resolver's, for the caller to say whose host it was.
pub(super) fn resolve(
    host: &str,
    port: u16,
    deadline: Deadline,
    abort: &Abort,
) -> Result<io::Result<Vec<SocketAddr>>> {
    let host = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(host);
    if let Ok(ip) = host.parse::<IpAddr>() {
        return Ok(Ok(vec![SocketAddr::new(ip, port)]));
    }
    // The system's resolver cannot be interrupted, so it runs on a thread that can be left behind.
    let (sender, answer) = mpsc::channel();
    let query = (host.to_owned(), port);
    let lookup = move || sender.send(query.to_socket_addrs().map(Vec::from_iter));
    if let Err(error) = thread::Builder::new().name("roundel-resolve".into()).spawn(lookup) {
        return Ok(Err(error));
    }
    loop {
        abort.check()?;
        match answer.recv_timeout(TICK) {
            Ok(addresses) => return Ok(addresses),
            Err(RecvTimeoutError::Timeout) if !deadline.has_passed() => {}
            Err(_) => return Ok(Err(io::Error::other("the name was not resolved in time"))),
        }
    }
}
