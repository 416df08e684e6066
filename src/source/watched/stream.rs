//! Listing and watching any kind, with objects left as text so that one that cannot be decoded blocks no other.

use std::pin::Pin;
use std::sync::Arc;

use futures::{AsyncBufRead, AsyncBufReadExt, FutureExt};
use kube::Client;
use kube::api::{ListParams, WatchParams};
use kube::core::Request;
use serde::Deserialize;
use serde_json::value::RawValue;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::cutter::{Cutter, Items, Lines};
use crate::cluster::{self, ApiError, SILENCE_LIMIT, WATCH_SECONDS};

/// A chunk ends once it has passed one of these.
const CHUNK_PIECES: usize = 200;
const CHUNK_BYTES: usize = 2 << 20;
/// A watch may hold this much at any time. For more it needs a turn.
pub const SMALL_BYTES: usize = 128 << 10;
const TURNS: usize = 3;

/// Bounds the memory of all watches together, however many there are.
#[derive(Clone)]
pub struct Turns(Arc<Semaphore>);

pub type Turn = Option<OwnedSemaphorePermit>;

impl Default for Turns {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(TURNS)))
    }
}

impl Turns {
    /// Waits for a turn, unless `turn` is one.
    pub async fn take(&self, turn: &mut Turn) {
        if turn.is_none() {
            *turn = self.0.clone().acquire_owned().await.ok();
        }
    }
}

#[derive(Default)]
pub struct Chunk {
    pub pieces: Vec<Vec<u8>>,
    pub turn: Turn,
}

pub struct Reader<C> {
    body: Pin<Box<dyn AsyncBufRead + Send>>,
    cutter: C,
    turns: Turns,
    chunk: Chunk,
}

impl<C: Cutter> Reader<C> {
    async fn open(
        client: &Client,
        request: Result<http::Request<Vec<u8>>, kube::core::request::Error>,
        turns: &Turns,
    ) -> Result<Self, ApiError> {
        let body =
            cluster::call_within(SILENCE_LIMIT, client.request_stream(request.map_err(kube::Error::BuildRequest)?))
                .await?;
        Ok(Self { body: Box::pin(body), cutter: C::default(), turns: turns.clone(), chunk: Chunk::default() })
    }

    /// The pieces that have arrived, several at a time under load, or `None` at the end. It can be cancelled.
    pub async fn next(&mut self) -> std::io::Result<Option<Chunk>> {
        let mut has_yielded = false;
        loop {
            let (count, bytes) = (self.chunk.pieces.len(), self.chunk.pieces.iter().map(Vec::len).sum::<usize>());
            if bytes + self.cutter.unfinished() > SMALL_BYTES {
                self.turns.take(&mut self.chunk.turn).await;
            }
            if count >= CHUNK_PIECES || bytes >= CHUNK_BYTES {
                break;
            }
            let read = if count == 0 { Some(self.body.fill_buf().await) } else { self.body.fill_buf().now_or_never() };
            match read.transpose()? {
                Some([]) if count == 0 => return Ok(None),
                // The connection's task may have more, once it has had its turn to run.
                None if !std::mem::replace(&mut has_yielded, true) => tokio::task::yield_now().await,
                Some([]) | None => break,
                Some(bytes) => {
                    let length = bytes.len();
                    self.cutter.cut(bytes, &mut self.chunk.pieces);
                    self.body.consume_unpin(length);
                    has_yielded = false;
                }
            }
        }
        Ok(Some(std::mem::take(&mut self.chunk)))
    }

    /// Whether it holds a turn for a piece that is still arriving, so that it should be read before anything else waits for one.
    pub fn holds_turn(&self) -> bool {
        self.chunk.turn.is_some()
    }
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Metadata {
    pub resource_version: String,
    #[serde(rename = "continue")]
    pub next_page: String,
}

#[derive(Deserialize)]
struct Head {
    metadata: Metadata,
}

pub type Page = Reader<Items>;

impl Page {
    pub async fn list(
        client: &Client,
        path: &str,
        limit: u32,
        next: Option<String>,
        turns: &Turns,
    ) -> Result<Self, ApiError> {
        let params = ListParams { limit: Some(limit), continue_token: next, ..ListParams::default() };
        Self::open(client, Request::new(path).list(&params), turns).await
    }

    pub async fn next_items(&mut self) -> Result<Option<Chunk>, ApiError> {
        let broken =
            |cause: &dyn std::fmt::Display| ApiError { code: None, message: format!("the list broke off: {cause}") };
        tokio::time::timeout(SILENCE_LIMIT, self.next())
            .await
            .map_err(|silent| broken(&silent))?
            .map_err(|error| broken(&error))
    }

    /// Passes over the items that are left. It fails if the page was cut off.
    pub async fn finish(mut self) -> Result<Metadata, ApiError> {
        while self.next_items().await?.is_some() {}
        Ok(serde_json::from_slice::<Head>(&self.cutter.rest).map_err(kube::Error::SerdeError)?.metadata)
    }
}

pub type Changes = Reader<Lines>;

impl Changes {
    pub async fn watch(client: &Client, path: &str, version: &str, turns: &Turns) -> Result<Self, ApiError> {
        Self::open(client, Request::new(path).watch(&WatchParams::default().timeout(WATCH_SECONDS), version), turns)
            .await
    }
}

pub enum Line<'a> {
    Changed {
        object: &'a RawValue,
        deleted: bool,
        version: String,
    },
    Bookmark {
        version: String,
    },
    /// Mostly 410: the changes since our version are no longer known.
    Refused(ApiError),
}

/// `None` for a line that makes no sense.
pub fn parse(line: &[u8]) -> Option<Line<'_>> {
    #[derive(Deserialize)]
    struct Envelope<'a> {
        #[serde(rename = "type")]
        type_: &'a str,
        #[serde(borrow)]
        object: &'a RawValue,
    }
    let Envelope { type_, object } = serde_json::from_slice(line).ok()?;
    let version = || serde_json::from_str::<Head>(object.get()).ok().map(|head| head.metadata.resource_version);
    Some(match type_ {
        "ERROR" => Line::Refused(kube::Error::Api(serde_json::from_str(object.get()).ok()?).into()),
        "BOOKMARK" => Line::Bookmark { version: version()? },
        _ => Line::Changed { object, deleted: type_ == "DELETED", version: version()? },
    })
}
