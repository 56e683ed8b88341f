//! The bus's sockets, on the service executor: a task for each listener and each link.
//!
//! A link's buffers hold at most one packet that is coming in, and what [`super::BusQueues`] allows
//! going out. Whatever goes wrong on a link ends that link only.

use std::future::poll_fn;
use std::io;
use std::task::{Poll, Waker};
use std::time::Duration;

use futures_lite::future::or;
use glommio::net::{TcpListener, TcpStream};
use shardis_shard::ShardId;

use super::Cluster;
use super::bus_queues::{Dial, Queue};
use super::codec::{self, Malformed};
use super::membership::{Direction, LinkId};
use super::packet::Publication;
use crate::base::os;
use crate::engine::ordering::ShardTask;
use crate::io::link::Link;
use crate::io::tls::Context;
use crate::state::pubsub;
use crate::state::subscriptions::Topic;

/// Small frames are joined into writes of about this size.
const WRITE_BYTES: usize = 64 << 10;
const INPUT_BYTES_KEPT: usize = 16 << 10;
/// A peer that has left this much of our answers unread is not listened to meanwhile.
const UNREAD_ANSWER_BYTES_MAX: usize = 256 << 10;
/// Accepting fails when descriptors run out, and would again at once.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
struct Bus {
    cluster: &'static Cluster,
}

pub async fn run(cluster: &'static Cluster) {
    let bus = Bus { cluster };
    for (socket, _) in cluster.listeners.lock().drain(..) {
        glommio::spawn_local(bus.listen(os::service_listener(socket))).detach();
    }
    loop {
        cluster.due.bus.raised().await;
        let bus_queues = &mut cluster.state().bus_queues;
        bus_queues.stirred.drain(..).for_each(Waker::wake);
        // A new task is first polled at once, unless it yields, and would meet this lock.
        for dial in bus_queues.dials.drain(..) {
            let task = async move {
                futures_lite::future::yield_now().await;
                bus.dial(dial).await
            };
            glommio::spawn_local(task).detach();
        }
    }
}

impl From<Malformed> for io::Error {
    fn from(Malformed(problem): Malformed) -> Self {
        Self::new(io::ErrorKind::InvalidData, format!("a packet is malformed: {problem}"))
    }
}

impl Bus {
    async fn listen(self, listener: TcpListener) {
        loop {
            let accepted =
                listener.accept().await.map_err(Into::into).and_then(|it| self.admit(it));
            if let Err(error) = accepted {
                log::debug!("Cannot accept a bus link: {error}");
                glommio::timer::sleep(ACCEPT_RETRY).await;
            }
            glommio::yield_if_needed().await;
        }
    }

    fn admit(self, stream: TcpStream) -> io::Result<()> {
        let (peer, local) = (stream.peer_addr()?, stream.local_addr()?);
        if self.cluster.core.is_protected() && !peer.ip().is_loopback() {
            log::debug!("Refusing a bus link from {peer}, in protected mode");
            return Ok(());
        }
        let tls = self
            .cluster
            .core
            .bus_tls()
            .as_deref()
            .map(Context::accept_node)
            .transpose()
            .map_err(io::Error::other)?;
        let link = Link::new(stream, tls);
        let id = self.cluster.update(|state| {
            let id = state.membership.accept(peer.ip().to_string(), local.ip().to_string())?;
            state.bus_queues.queues.insert(id, Queue::default());
            Some(id)
        });
        if let Some(id) = id {
            let open = async move { link.handshake().await.map(|()| link) };
            glommio::spawn_local(self.serve(id, open)).detach();
        }
        Ok(())
    }

    async fn dial(self, Dial { link, host, port }: Dial) {
        let config = self.cluster.core.config();
        self.serve(
            link,
            Link::connect(&host, port, &config, self.cluster.core.bus_tls().as_deref()),
        )
        .await
    }

    async fn serve(self, id: LinkId, open: impl Future<Output = io::Result<Link>>) {
        let converse = async {
            let link = open.await?;
            link.set_nodelay(true);
            or(self.write(id, &link), self.read(id, &link)).await
        };
        let closed = async {
            self.wait_for(id, |_| None::<()>).await;
            Ok(())
        };
        match or(closed, converse).await {
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                log::warn!("Dropping a bus link: {error}")
            }
            Err(error) => log::debug!("A bus link has ended: {error}"),
            Ok(()) => {}
        }
        self.cluster.update(|state| {
            state.bus_queues.close(id);
            state.membership.note_closed(id);
        });
    }

    /// Waits until `ready` finds something in the link's queue, or the link is closed.
    async fn wait_for<T>(self, id: LinkId, ready: impl Fn(&mut Queue) -> Option<T>) -> Option<T> {
        poll_fn(|context| {
            let bus_queues = &mut self.cluster.state().bus_queues;
            let Some(queue) = bus_queues.queues.get_mut(&id) else { return Poll::Ready(None) };
            queue.waker.get_or_insert_with(|| context.waker().clone());
            ready(queue).map_or(Poll::Pending, |found| Poll::Ready(Some(found)))
        })
        .await
    }

    async fn write(self, id: LinkId, link: &Link) -> io::Result<()> {
        let take = |it: &mut Queue| (!it.frames.is_empty()).then(|| std::mem::take(&mut it.frames));
        while let Some(frames) = self.wait_for(id, take).await {
            let (mut frames, mut joined) = (frames.into_iter().peekable(), Vec::new());
            while let Some(frame) = frames.next() {
                let fits =
                    |next: &super::bus_queues::Frame, len: usize| len + next.len() <= WRITE_BYTES;
                joined.clear();
                if frames.peek().is_some_and(|next| fits(next, frame.len())) {
                    joined.extend_from_slice(&frame);
                    while let Some(next) = frames.next_if(|next| fits(next, joined.len())) {
                        joined.extend_from_slice(&next);
                    }
                }
                let bytes = if joined.is_empty() { &frame[..] } else { &joined };
                link.write_all(bytes).await?;
                let bus_queues = &mut self.cluster.state().bus_queues;
                bus_queues.queues.entry(id).and_modify(|queue| queue.bytes -= bytes.len());
            }
            glommio::yield_if_needed().await;
        }
        Ok(())
    }

    async fn read(self, id: LinkId, link: &Link) -> io::Result<()> {
        let mut input = Vec::new();
        // The other end of our own link never stops reading, so the two cannot wait for each other.
        let is_inbound = (self.cluster.state().membership.links().get(&id))
            .is_some_and(|link| matches!(link.direction, Direction::Inbound { .. }));
        while link.read(&mut input).await? > 0 {
            let (mut unread, mut publications) = (&input[..], Vec::new());
            let outcome = self.receive(id, &mut unread, &mut publications);
            let consumed = input.len() - unread.len();
            if consumed > 0 {
                input.drain(..consumed);
                input.shrink_to(INPUT_BYTES_KEPT.max(2 * input.len()));
            }
            self.deliver(publications).await;
            outcome?;
            if is_inbound {
                self.wait_for(id, |it| (it.bytes <= UNREAD_ANSWER_BYTES_MAX).then_some(())).await;
            }
            glommio::yield_if_needed().await;
        }
        Ok(())
    }

    /// Acts on the whole packets at the start of `input`.
    fn receive(
        self,
        id: LinkId,
        input: &mut &[u8],
        publications: &mut Vec<Publication>,
    ) -> Result<(), Malformed> {
        let config = self.cluster.core.config();
        self.cluster.update(|state| {
            loop {
                // A stranger's message would go to no one, so it gets no room.
                let is_known =
                    state.membership.links().get(&id).is_some_and(|it| it.node.is_some());
                let room =
                    if is_known { config.limits.proto_max_bulk_len.saturating_mul(2) } else { 0 };
                let len = codec::frame_len(input, room)?;
                let Some(frame) = len.and_then(|len| input.split_off(..len)) else { return Ok(()) };
                if let Some(packet) = codec::decode(frame, config.cluster.uses_tls)? {
                    *state.bus_queues.traffic.received.entry(packet.body.kind()).or_default() += 1;
                    publications.extend(state.membership.receive(id, packet));
                }
            }
        })
    }

    /// Hands messages to this node's subscribers. The link reads no more until a shard has them.
    async fn deliver(self, publications: Vec<Publication>) {
        if publications.is_empty() {
            return;
        }
        let (give, delivered) = self.cluster.core.service.oneshot();
        let task: ShardTask = Box::new(move |runner| {
            for Publication { is_sharded, channel, message } in publications {
                let topic = if is_sharded { Topic::ShardChannel } else { Topic::Channel };
                runner.order_key.request += 1;
                pubsub::publish(
                    &runner.db,
                    &mut runner.context.pushes,
                    runner.order_key,
                    topic,
                    &channel,
                    &message,
                );
            }
            give(());
        });
        self.cluster.coordinator.on_shards([(ShardId::default(), task)]);
        delivered.await
    }
}
