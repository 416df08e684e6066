//! What all of the console's requests share.

use std::sync::Arc;

use super::jobs::Jobs;
use super::remote::answers::Answers;
use super::remote::connection::{Connect, Connection};
use super::remote::mirror::Mirrors;
use super::remote::objects::Trigger;
use super::remote::rights::{Right, Rights};
use crate::api::FailedDelivery;
use crate::cluster::Scope;

pub struct Settings {
    /// The address that it listens on, as `Host` must spell it.
    pub host: String,
    /// The context's name, for people.
    pub cluster: String,
    /// The context's, or the one that was asked for.
    pub namespace: String,
    pub starts_in_namespace: bool,
    /// They end each command that is shown.
    pub flags: Vec<String>,
    pub read_only: bool,
}

pub struct Console {
    pub(super) settings: Settings,
    /// It starts every path. A cookie would also go to whatever else listens on 127.0.0.1.
    pub(super) secret: String,
    pub(super) connection: Arc<Connection>,
    pub(super) triggers: Mirrors<Trigger>,
    pub(super) letters: Mirrors<FailedDelivery>,
    pub(super) answers: Answers,
    pub(super) rights: Rights,
    pub(super) jobs: Jobs,
}

impl Console {
    pub fn new(settings: Settings, connect: Connect) -> anyhow::Result<Arc<Self>> {
        let connection = Arc::new(Connection::new(connect)?);
        Ok(Arc::new(Self {
            settings,
            secret: hex::encode(rand::random::<[u8; 16]>()),
            triggers: Mirrors::new(connection.clone()),
            letters: Mirrors::new(connection.clone()),
            answers: Answers::new(connection.clone()),
            rights: Rights::new(connection.clone()),
            jobs: Jobs::new(connection.clone()),
            connection,
        }))
    }

    pub fn link(&self) -> String {
        format!("http://{}/{}/", self.settings.host, self.secret)
    }

    pub(super) async fn first_scope(&self) -> Scope {
        match !self.settings.starts_in_namespace && self.rights.has(Right::ListTriggers, "", "").await {
            true => Scope::All,
            false => Scope::Namespace(self.settings.namespace.clone()),
        }
    }
}
