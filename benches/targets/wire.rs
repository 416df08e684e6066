//! A load generator and a receiver that do as little as HTTP/1.1 allows, since they share the machine with the operator.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use regex::bytes::Regex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::task::AbortOnDropHandle;

use crate::support::operator::Api;
use crate::support::*;

pub const CONNECTIONS: usize = 64;

/// Microseconds on the clock that both ends share.
pub fn clock() -> u64 {
    static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
    EPOCH.elapsed().as_micros() as u64
}

/// An order of 1,024 bytes, which says when it was sent.
pub fn data() -> String {
    static REST: LazyLock<String> = LazyLock::new(|| {
        let items = (0..10).map(
            |n| json!({"sku": format!("SKU-{n:06}"), "name": "Tea \"Earl Grey\", 250 g", "quantity": n, "price": 19.9}),
        );
        let order = json!({"id": "order-1234567", "score": 150, "user": {"name": "Zoë", "email": "zoe@example.com"}, "items": Vec::from_iter(items)}).to_string();
        format!("{},\"note\":\"{}\"}}", &order[1..order.len() - 1], "x".repeat(994 - order.len()))
    });
    format!("{{\"sent\":\"{:010}\",{}", clock(), *REST)
}

/// Reads one message into `buffer`, which must be empty. Returns where its body starts.
async fn read_message(stream: &mut TcpStream, buffer: &mut Vec<u8>) -> Option<usize> {
    static LENGTH: LazyLock<Regex> = LazyLock::new(|| Regex::new("[Cc]ontent-[Ll]ength: ").unwrap());
    static END: LazyLock<Regex> = LazyLock::new(|| Regex::new("\r\n\r\n").unwrap());
    loop {
        stream.read_buf(buffer).await.ok().filter(|count| *count > 0)?;
        let Some(body) = END.find(buffer).map(|end| end.end()) else { continue };
        if buffer.len() as u64
            >= body as u64 + LENGTH.find(&buffer[..body]).map_or(0, |name| number(&buffer[name.end()..]))
        {
            return Some(body);
        }
    }
}

fn number(text: &[u8]) -> u64 {
    text.iter().take_while(|byte| byte.is_ascii_digit()).fold(0, |number, digit| number * 10 + u64::from(digit - b'0'))
}

static SENT: LazyLock<Regex> = LazyLock::new(|| Regex::new("\"sent\": ?\"").unwrap());

/// In ms.
pub fn p99(delays: &mut [u64]) -> f64 {
    *delays.select_nth_unstable(delays.len() * 99 / 100).1 as f64 / 1000.0
}

/// The 99th percentile of the time that the next objects take to show on a watch of the API server.
pub async fn watch_delay(mut watch: reqwest::Response, count: usize) -> f64 {
    let (mut delays, mut buffer) = (Vec::new(), Vec::new());
    while delays.len() < count {
        buffer.extend(watch.chunk().await.unwrap().unwrap());
        let whole = buffer.iter().rposition(|byte| *byte == b'\n').map_or(0, |newline| newline + 1);
        delays.extend(SENT.find_iter(&buffer[..whole]).map(|mark| clock() - number(&buffer[mark.end()..])));
        buffer.drain(..whole);
    }
    p99(&mut delays)
}

#[derive(Default)]
struct Arrivals {
    count: usize,
    first: u64,
    last: u64,
    delays: Vec<u64>,
}

pub struct Sink {
    pub port: u16,
    arrivals: Arc<Mutex<Arrivals>>,
    _task: AbortOnDropHandle<()>,
}

impl Sink {
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (port, arrivals) = (listener.local_addr().unwrap().port(), Arc::<Mutex<Arrivals>>::default());
        let shared = arrivals.clone();
        let accepting = async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(Self::serve(stream, shared.clone()));
            }
        };
        Self { port, arrivals, _task: AbortOnDropHandle::new(tokio::spawn(accepting)) }
    }

    async fn serve(mut stream: TcpStream, arrivals: Arc<Mutex<Arrivals>>) -> Option<()> {
        stream.set_nodelay(true).ok()?;
        let mut buffer = Vec::with_capacity(8192);
        loop {
            buffer.clear();
            let body = read_message(&mut stream, &mut buffer).await?;
            let (now, sent) =
                (clock(), number(&buffer[SENT.find_at(&buffer, body).expect("the body has lost its time").end()..]));
            {
                let mut arrivals = arrivals.lock();
                arrivals.first = if arrivals.count == 0 { now } else { arrivals.first };
                (arrivals.count, arrivals.last) = (arrivals.count + 1, now);
                arrivals.delays.push(now - sent);
            }
            stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n").await.ok()?;
        }
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}/hook", self.port)
    }

    /// Waits for exactly so many. Returns when the first and the last came, and the 99th percentile of delay in ms.
    pub async fn take(&self, count: usize) -> (u64, u64, f64) {
        let (arrived, silence) = (|| self.arrivals.lock().count, || (clock() - self.arrivals.lock().last) / 1000);
        until!(arrived() >= count, "{} of {count} arrived, the last {} ms ago", arrived(), silence());
        let mut arrivals = std::mem::take(&mut *self.arrivals.lock());
        assert_eq!(arrivals.count, count);
        (arrivals.first, arrivals.last, p99(&mut arrivals.delays))
    }
}

/// Posts CloudEvents in binary mode. With `ids` each has a random id, which the store must remember. Without, they are
/// plain JSON posts.
#[derive(Clone)]
pub struct Load {
    address: String,
    head: Arc<str>,
    ids: bool,
}

impl Load {
    pub fn new(api: &Api, type_: &str, ids: bool) -> Self {
        let Api { url, namespace, token, .. } = api;
        let attributes =
            if ids { format!("ce-specversion: 1.0\r\nce-source: shop\r\nce-type: {type_}\r\n") } else { String::new() };
        let head = format!(
            "POST /v1/namespaces/{namespace}/events?type={type_} HTTP/1.1\r\nHost: hookyard\r\nAuthorization: Bearer {token}\r\n\
             Content-Type: application/json\r\nContent-Length: 1024\r\n{attributes}"
        );
        Self { address: url.replace("http://", ""), head: head.into(), ids }
    }

    async fn connect(&self) -> (TcpStream, Vec<u8>) {
        let stream = TcpStream::connect(&self.address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        (stream, Vec::with_capacity(4096))
    }

    async fn post(&self, (stream, buffer): &mut (TcpStream, Vec<u8>)) {
        let id = if self.ids { format!("ce-id: {}\r\n", uuid::Uuid::new_v4()) } else { String::new() };
        stream.write_all([&*self.head, &id, "\r\n", &data()].concat().as_bytes()).await.unwrap();
        buffer.clear();
        read_message(stream, buffer).await.unwrap();
        assert!(buffer.starts_with(b"HTTP/1.1 20"), "{}", String::from_utf8_lossy(buffer));
    }

    /// As fast as the answers come.
    pub async fn flood(&self, count: usize) {
        let taken = Arc::new(AtomicUsize::new(0));
        let connection = |_| {
            let (load, taken) = (self.clone(), taken.clone());
            tokio::spawn(async move {
                let mut connection = load.connect().await;
                while taken.fetch_add(1, Relaxed) < count {
                    load.post(&mut connection).await;
                }
            })
        };
        futures::future::try_join_all((0..CONNECTIONS).map(connection)).await.unwrap();
    }

    pub async fn steady(&self, per_second: u32, count: usize) {
        let idle = Mutex::new(each(0..16, |_| self.connect()).await);
        let post = async || {
            let free = idle.lock().pop();
            let mut connection = if let Some(connection) = free { connection } else { self.connect().await };
            self.post(&mut connection).await;
            idle.lock().push(connection);
        };
        paced(per_second, count, post).await;
    }
}

/// Starts `work` at a fixed rate, however long earlier ones take, so that a stall shows in the delays.
pub async fn paced(per_second: u32, count: usize, work: impl AsyncFn()) {
    use futures::StreamExt;
    let ticks =
        futures::stream::unfold(tokio::time::interval(Duration::from_secs(1) / per_second), |mut interval| async {
            Some((interval.tick().await, interval))
        });
    ticks.take(count).for_each_concurrent(1000, |_| work()).await;
}
