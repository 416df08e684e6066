//! A TCP relay between two ports on loopback, which a test can break.

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

#[derive(Clone, Copy, Default)]
struct Orders {
    /// Connections up to this number pass nothing more, and stay open.
    silent_below: usize,
    /// Connections up to this number pass nothing until this is lowered again.
    paused_below: usize,
    cut: bool,
    accepted: usize,
}

pub struct Relay {
    pub port: u16,
    orders: watch::Sender<Orders>,
    _task: AbortOnDropHandle<()>,
}

impl Relay {
    pub async fn to(target: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (port, orders) = (listener.local_addr().unwrap().port(), watch::Sender::new(Orders::default()));
        let shared = orders.clone();
        let accepting = async move {
            for number in 0.. {
                let (near, _) = listener.accept().await.unwrap();
                shared.send_modify(|orders| orders.accepted = number + 1);
                tokio::spawn(pass(near, target, number, shared.subscribe()));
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

    /// Closes every connection, old or new, until it is called with false.
    pub fn cut(&self, cut: bool) {
        self.orders.send_modify(|orders| orders.cut = cut);
    }
}

async fn pass(mut near: TcpStream, target: u16, number: usize, mut orders: watch::Receiver<Orders>) -> Option<()> {
    let mut far = TcpStream::connect(("127.0.0.1", target)).await.ok()?;
    near.set_nodelay(true).and(far.set_nodelay(true)).ok()?;
    let mut copying = std::pin::pin!(tokio::io::copy_bidirectional(&mut near, &mut far));
    loop {
        let now = *orders.borrow_and_update();
        if now.cut {
            return None;
        }
        tokio::select! {
            biased;
            changed = orders.changed() => changed.ok()?,
            _ = &mut copying, if number >= now.silent_below.max(now.paused_below) => return None,
        }
    }
}
