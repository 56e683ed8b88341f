//! The bytes that wait to be sent on each link, and the counts of what the bus has carried.
//!
//! Any thread may queue. Only the service executor wakes the links' tasks.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::Waker;

use super::codec;
use super::membership::{LinkId, Membership, Output};
use super::packet::Kind;
use crate::config::Config;

/// What `cluster-link-sendbuf-limit 0` stands for.
const QUEUED_BYTES_DEFAULT_MAX: usize = 256 << 20;

pub type Frame = Arc<Vec<u8>>;

#[derive(Default)]
pub struct Queue {
    pub(super) frames: Vec<Frame>,
    /// With those that are being written.
    pub bytes: usize,
    pub(super) waker: Option<Waker>,
}

pub struct Dial {
    pub link: LinkId,
    pub host: String,
    pub port: u16,
}

#[derive(Clone, Default)]
pub struct Traffic {
    pub sent: BTreeMap<Kind, u64>,
    pub received: BTreeMap<Kind, u64>,
    /// Links that were dropped because the other end did not keep up.
    pub overflows: u64,
}

#[derive(Default)]
pub struct BusQueues {
    /// A link's task ends once it has no queue.
    pub queues: BTreeMap<LinkId, Queue>,
    pub traffic: Traffic,
    pub(super) dials: Vec<Dial>,
    pub(super) stirred: Vec<Waker>,
    is_tls: bool,
    queued_bytes_max: usize,
}

impl BusQueues {
    pub(super) fn new(config: &Config) -> Self {
        let mut bus_queues = Self::default();
        bus_queues.configure(config);
        bus_queues
    }

    pub(super) fn configure(&mut self, config: &Config) {
        self.is_tls = config.cluster.uses_tls;
        self.queued_bytes_max = match config.cluster.link_bytes_max {
            0 => QUEUED_BYTES_DEFAULT_MAX,
            chosen => chosen,
        };
    }

    pub(super) fn needs_service(&self) -> bool {
        !self.dials.is_empty() || !self.stirred.is_empty()
    }

    pub(super) fn close(&mut self, link: LinkId) {
        self.stirred.extend(self.queues.remove(&link).and_then(|queue| queue.waker));
    }

    pub(super) fn carry_out(&mut self, membership: &mut Membership) {
        for output in membership.take_outputs() {
            match output {
                Output::Connect { link, host, port } => {
                    self.queues.insert(link, Queue::default());
                    self.dials.push(Dial { link, host, port });
                }
                Output::Close(link) => self.close(link),
                Output::Send(links, packet) => {
                    let frame = Arc::new(codec::encode(&packet, self.is_tls));
                    *self.traffic.sent.entry(packet.body.kind()).or_default() += links.len() as u64;
                    links.into_iter().for_each(|link| self.queue(link, &frame, membership));
                }
            }
        }
    }

    fn queue(&mut self, link: LinkId, frame: &Frame, membership: &mut Membership) {
        let Some(queue) = self.queues.get_mut(&link) else { return };
        if queue.bytes > self.queued_bytes_max {
            log::warn!("Dropping a bus link with {} bytes unsent", queue.bytes);
            self.traffic.overflows += 1;
            self.close(link);
            return membership.note_closed(link);
        }
        queue.bytes += frame.len();
        queue.frames.push(frame.clone());
        self.stirred.extend(queue.waker.take());
    }
}
