//! The user's client, made anew when its credentials run out. kube renews a plugin's token, but not its certificate.

use std::sync::Arc;
use std::time::{Duration, Instant};

use kube::Client;
use tokio::sync::{Mutex, watch};

use crate::cluster::ApiError;

/// So that a plugin that fails, or asks the user, is not run for every request.
const RENEW_AT_MOST_EVERY: Duration = Duration::from_secs(5);
const RENEW_EARLY_SECONDS: i64 = 5;

pub type Connect = Box<dyn Fn() -> anyhow::Result<Client> + Send + Sync>;

pub struct Connection {
    connect: Arc<Connect>,
    current: Mutex<Current>,
    /// Rises whenever a page may have changed.
    pub version: watch::Sender<u64>,
}

struct Current {
    client: Client,
    made_at: Instant,
}

impl Connection {
    pub fn new(connect: Connect) -> anyhow::Result<Self> {
        let current = Mutex::new(Current { client: connect()?, made_at: Instant::now() });
        Ok(Self { connect: Arc::new(connect), current, version: watch::Sender::new(0) })
    }

    pub fn changed(&self) {
        self.version.send_modify(|version| *version += 1);
    }

    pub async fn client(&self) -> Client {
        let mut current = self.current.lock().await;
        let soon = crate::clock::now() / crate::clock::SECOND + RENEW_EARLY_SECONDS;
        if current.client.valid_until().is_some_and(|end| end.as_second() <= soon) {
            self.renew(&mut current).await;
        }
        current.client.clone()
    }

    /// Takes note of a call that has failed.
    pub async fn note(&self, error: &ApiError) {
        if error.code == Some(401) {
            self.renew(&mut *self.current.lock().await).await;
        }
    }

    async fn renew(&self, current: &mut Current) {
        if current.made_at.elapsed() < RENEW_AT_MOST_EVERY {
            return;
        }
        let connect = self.connect.clone();
        match tokio::task::spawn_blocking(move || connect()).await {
            Ok(Ok(client)) => current.client = client,
            Ok(Err(error)) => eprintln!("Your credentials cannot be renewed: {error:#}"),
            Err(_) => {}
        }
        current.made_at = Instant::now();
    }
}
