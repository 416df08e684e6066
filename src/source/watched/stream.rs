//! Listing and watching any kind, with objects left as text so that one that cannot be decoded blocks no other.

use futures::stream::BoxStream;
use futures::{AsyncBufReadExt, StreamExt};
use kube::Client;
use kube::api::{ListParams, WatchParams};
use kube::core::Request;
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::cluster::{self, ApiError, SILENCE_LIMIT, WATCH_SECONDS};

const PAGE_OBJECTS: u32 = 200;
const CHUNK_LINES: usize = 200;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Metadata {
    pub resource_version: String,
    #[serde(rename = "continue")]
    pub next_page: String,
}

#[derive(Deserialize)]
pub struct Page {
    pub metadata: Metadata,
    pub items: Option<Vec<Box<RawValue>>>,
}

pub async fn page(client: &Client, path: &str, next: Option<String>) -> Result<Page, ApiError> {
    let params = ListParams { limit: Some(PAGE_OBJECTS), continue_token: next, ..ListParams::default() };
    let request = Request::new(path).list(&params).map_err(kube::Error::BuildRequest)?;
    let text = cluster::call_within(SILENCE_LIMIT, client.request_text(request)).await?;
    Ok(serde_json::from_str(&text).map_err(kube::Error::SerdeError)?)
}

/// The lines that have arrived, several at a time under load.
pub type Lines = BoxStream<'static, Vec<std::io::Result<String>>>;

pub async fn open(client: &Client, path: &str, version: &str) -> Result<Lines, ApiError> {
    let request = Request::new(path)
        .watch(&WatchParams::default().timeout(WATCH_SECONDS), version)
        .map_err(kube::Error::BuildRequest)?;
    Ok(cluster::call(client.request_stream(request)).await?.lines().ready_chunks(CHUNK_LINES).boxed())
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
    Refused,
}

/// `None` for a line that was cut off.
pub fn parse(line: &str) -> Option<Line<'_>> {
    #[derive(Deserialize)]
    struct Envelope<'a> {
        #[serde(rename = "type")]
        type_: &'a str,
        #[serde(borrow)]
        object: &'a RawValue,
    }
    #[derive(Deserialize)]
    struct Head {
        metadata: Metadata,
    }
    let Envelope { type_, object } = serde_json::from_str(line).ok()?;
    let version = || serde_json::from_str::<Head>(object.get()).ok().map(|head| head.metadata.resource_version);
    Some(match type_ {
        "ERROR" => Line::Refused,
        "BOOKMARK" => Line::Bookmark { version: version()? },
        _ => Line::Changed { object, deleted: type_ == "DELETED", version: version()? },
    })
}
