//! A TCP relay between two ports on loopback, which a test can break.

use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

#[derive(Clone, Copy, Default)]
struct Orders {
    /// Connections up to this number pass nothing more, and stay open.
    silent_below: usize,
    /// Connections up to this number pass nothing until this is lowered again.
    paused_below: usize,
    cut: bool,
    target: u16,
    accepted: usize,
}

pub struct Relay {
    pub port: u16,
    orders: watch::Sender<Orders>,
    _task: AbortOnDropHandle<()>,
}

impl Relay {
    pub async fn to(target: u16) -> Self {
        Self::with_delay(target, Duration::ZERO).await
    }

    /// All bytes take `delay` to get across, each way.
    pub async fn with_delay(target: u16, delay: Duration) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (port, orders) =
            (listener.local_addr().unwrap().port(), watch::Sender::new(Orders { target, ..Orders::default() }));
        let shared = orders.clone();
        let accepting = async move {
            for number in 0.. {
                let (near, _) = listener.accept().await.unwrap();
                shared.send_modify(|orders| orders.accepted = number + 1);
                tokio::spawn(pass(near, delay, number, shared.subscribe()));
            }
        };
        Self { port, orders, _task: AbortOnDropHandle::new(tokio::spawn(accepting)) }
    }

    /// The connections that are open now go dead without closing. New ones work.
    pub fn silence(&self) {
        self.orders.send_modify(|orders| orders.silent_below = orders.accepted);
    }

    /// Holds back all traffic, or lets it go on.
    pub fn pause(&self, paused: bool) {
        self.orders.send_modify(|orders| orders.paused_below = if paused { usize::MAX } else { 0 });
    }

    /// Closes every connection, and leads new ones to another port.
    pub fn redirect(&self, target: u16) {
        self.orders.send_modify(|orders| orders.target = target);
    }

    /// Closes every connection, old or new, until it is called with false.
    pub fn cut(&self, cut: bool) {
        self.orders.send_modify(|orders| orders.cut = cut);
    }
}

async fn pass(mut near: TcpStream, delay: Duration, number: usize, mut orders: watch::Receiver<Orders>) -> Option<()> {
    let target = orders.borrow().target;
    let mut far = TcpStream::connect(("127.0.0.1", target)).await.ok()?;
    near.set_nodelay(true).and(far.set_nodelay(true)).ok()?;
    let ((from_near, to_near), (from_far, to_far)) = (near.split(), far.split());
    let mut copying =
        std::pin::pin!(async { tokio::try_join!(copy(from_near, to_far, delay), copy(from_far, to_near, delay)) });
    loop {
        let now = *orders.borrow_and_update();
        if now.cut || now.target != target {
            return None;
        }
        tokio::select! {
            biased;
            changed = orders.changed() => changed.ok()?,
            _ = &mut copying, if number >= now.silent_below.max(now.paused_below) => return None,
        }
    }
}

async fn copy(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    delay: Duration,
) -> std::io::Result<()> {
    let (line, mut arriving) = mpsc::channel(4096);
    let reading = async move {
        let mut buffer = vec![0; 64 << 10];
        while let count @ 1.. = from.read(&mut buffer).await? {
            let _ = line.send((Instant::now() + delay, buffer[..count].to_vec())).await;
        }
        Ok(())
    };
    let writing = async {
        while let Some((due, bytes)) = arriving.recv().await {
            if due > Instant::now() {
                sleep_until(due).await;
            }
            to.write_all(&bytes).await?;
        }
        to.shutdown().await
    };
    tokio::try_join!(reading, writing).map(drop)
}
