//! Ports that stay a test's own, even while its server is down or has yet to start.
//!
//! A port that the kernel chooses can go to any connection as soon as it is closed, and a replica
//! or a cluster that still calls there would reach another test's server. So these lie below Linux's
//! ephemeral range, and each is given out once. Test processes that run at once take them in
//! blocks, under locks that end with the process.

use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, UnixDatagram};
use std::sync::Mutex;

use socket2::{Domain, Socket, Type};

const PORTS: Range<u16> = 12_000..32_000;
const BLOCK_PORTS: u16 = 100;

struct Stock {
    unused: Range<u16>,
    locks: Vec<UnixDatagram>,
}

static STOCK: Mutex<Stock> = Mutex::new(Stock { unused: 0..0, locks: Vec::new() });

pub fn free_port() -> u16 {
    free_ports(1)
}

/// The first of `count` in a row.
pub(super) fn free_ports(count: u16) -> u16 {
    let mut stock = STOCK.lock().expect("ports have not run out");
    loop {
        if stock.unused.len() < count.into() {
            let mut starts = PORTS.step_by(BLOCK_PORTS.into());
            let locked = starts.find_map(|start| Some((start, lock_block(start)?)));
            let (start, lock) = locked.expect("a block of ports that no test has taken");
            stock.unused = start..start + BLOCK_PORTS;
            stock.locks.push(lock);
        }
        let first = stock.unused.start;
        stock.unused.start += count;
        if (first..first + count).all(is_free) {
            return first;
        }
    }
}

fn lock_block(start: u16) -> Option<UnixDatagram> {
    let name = net::SocketAddr::from_abstract_name(format!("shardis-test-ports-{start}"));
    UnixDatagram::bind_addr(&name.expect("a short name")).ok()
}

/// The probe does not listen, so a copy of it in a child that has yet to `exec` stops no server.
fn is_free(port: u16) -> bool {
    let probe = Socket::new(Domain::IPV4, Type::STREAM, None).expect("a socket");
    probe.set_reuse_address(true).expect("an open socket");
    probe.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, port)).into()).is_ok()
}
