//! Opening the store, and starting its threads.

use std::sync::{Arc, mpsc};
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::mpsc::unbounded_channel;

use super::db::{Driver, Postgres, Sqlite, atomically};
use super::handle::{Inner, Read, Signals};
use super::writer::Writer;
use super::{Claims, Location, Options, Result, Store, StoreError, schema};
use crate::tasks::spawn_vital_thread;

const POSTGRES_READERS: usize = 2;

impl Store {
    /// Opens the store, brings its schema up to date, and starts its threads.
    pub async fn open(location: Location, options: Options) -> Result<(Self, Claims)> {
        tokio::task::spawn_blocking(move || start(location, options)).await.map_err(|_| StoreError::Closed)?
    }
}

fn start(location: Location, options: Options) -> Result<(Store, Claims)> {
    let (mut writing, reading): (Box<dyn Driver>, Vec<Box<dyn Driver>>) = match location {
        Location::Sqlite(path) => {
            let writing = Sqlite::open(&path)?;
            let reading = writing.reader()?;
            (Box::new(writing), vec![Box::new(reading)])
        }
        Location::Postgres(address) => {
            let connection = || Ok(Box::new(Postgres::new((*address).clone())?) as Box<dyn Driver>);
            (
                Box::new(Postgres::checked((*address).clone())?),
                (0..POSTGRES_READERS).map(|_| connection()).collect::<Result<_>>()?,
            )
        }
    };
    prepare(writing.as_mut())?;

    let (writer, messages) = mpsc::channel();
    let (readers, reads) = mpsc::channel::<Read>();
    let (hand_out, claims) = unbounded_channel();
    let (options, signals) = (Arc::new(options), Arc::<Signals>::default());
    let store = Store(Arc::new(Inner {
        writer,
        readers,
        options: options.clone(),
        is_shared: writing.is_shared(),
        signals: signals.clone(),
        survey: Default::default(),
        publications: Mutex::default(),
    }));
    let writer = Writer::new(writing, options, hand_out, signals)?;
    spawn_vital_thread("store-writer", move || writer.run(&messages)).map_err(StoreError::Refused)?;
    let reads = Arc::new(Mutex::new(reads));
    for mut driver in reading {
        let reads = reads.clone();
        let serve = move || {
            let next = || reads.lock().recv().ok();
            while let Some(read) = next() {
                read(driver.as_mut());
            }
        };
        spawn_vital_thread("store-reader", serve).map_err(StoreError::Refused)?;
    }
    Ok((store, claims))
}

fn prepare(db: &mut dyn Driver) -> Result<()> {
    let began = Instant::now();
    let found = atomically(db, |db| {
        let found = schema::upgrade(db)?;
        if schema::meta(db, schema::MOVED_FROM)?.is_some_and(|mark| mark.number == 0) {
            return Err(StoreError::Refused(
                "a move into this database is unfinished: run `hookyard migrate` again".to_owned(),
            ));
        }
        Ok(found)
    })?;
    if (1..schema::latest()).contains(&found) {
        tracing::info!(from = found, to = schema::latest(), took = ?began.elapsed(), "the store's format is upgraded");
    }
    Ok(())
}
