//! From a request to the code that answers it.

use std::sync::{Arc, OnceLock};
use std::time::Instant;

use http::{Method, Request, StatusCode};
use hyper::body::Incoming;
use tokio_util::sync::CancellationToken;

use super::auth::{Action, Authenticator, Caller};
use super::body::{Body, BodyBudget};
use super::connections::Connection;
use super::reply::{self, Refusal, Reply};
use super::{events, queries};
use crate::delivery::dispatcher::Pulse;
use crate::metrics::Metrics;
use crate::registry::{Loading, Registry};
use crate::source::posted::Intake;
use crate::store::Store;

/// The port opens at once, so that probes are answered while the operator waits for its store or its cluster.
pub struct Server {
    pub registry: Arc<Registry>,
    pub metrics: Arc<Metrics>,
    pub stopping: CancellationToken,
    started: OnceLock<Started>,
}

/// What the server needs beyond probes, and has to wait for.
pub struct Parts {
    pub client: kube::Client,
    pub store: Store,
    /// The chart's roles are named after it.
    pub instance: String,
    /// The keys that verify the `jwt` helper's tokens.
    pub key_set: serde_json::Value,
    pub pulse: Arc<Pulse>,
}

struct Started {
    store: Store,
    key_set: serde_json::Value,
    pulse: Arc<Pulse>,
    intake: Intake,
    authenticator: Authenticator,
    budget: BodyBudget,
}

impl Server {
    pub fn new(registry: Arc<Registry>, metrics: Arc<Metrics>, stopping: CancellationToken) -> Arc<Self> {
        Arc::new(Self { registry, metrics, stopping, started: OnceLock::new() })
    }

    pub fn start(&self, Parts { client, store, instance, key_set, pulse }: Parts) {
        let intake = Intake::new(client.clone(), store.clone(), self.registry.clone(), self.metrics.clone());
        let authenticator = Authenticator::new(client, instance);
        let _ =
            self.started.set(Started { store, key_set, pulse, intake, authenticator, budget: BodyBudget::default() });
    }

    pub(super) async fn answer(&self, request: Request<Incoming>, connection: &Connection) -> Reply {
        let (head, body) = request.into_parts();
        let mut body = Body::new(body, &head.headers);
        match self.route(&head, &mut body, connection).await {
            Ok(reply) => reply,
            Err(refusal) => {
                if head.uri.path().starts_with("/v1/") {
                    self.metrics.count_refusal(refusal.status);
                }
                if refusal.status != StatusCode::REQUEST_TIMEOUT {
                    body.drain().await;
                }
                refusal.into_reply()
            }
        }
    }

    async fn route(
        &self,
        head: &http::request::Parts,
        body: &mut Body,
        connection: &Connection,
    ) -> Result<Reply, Refusal> {
        let only = |method: Method| match &head.method {
            asked if asked == method || (asked == Method::HEAD && method == Method::GET) => Ok(()),
            _ => Err(Refusal::method_not_allowed(&method)),
        };
        let segments: Vec<&str> = head.uri.path().trim_matches('/').splitn(8, '/').collect();
        match segments[..] {
            ["v1", "namespaces", namespace, "events"] => {
                only(Method::POST)?;
                let (started, caller) = self.admit(head, namespace, Action::PostEvents, connection).await?;
                events::post(&started.intake, &started.budget, &caller, namespace, head, body).await
            }
            ["v1", "namespaces", namespace, "triggers", name, ref rest @ ..]
                if matches!(rest, ["attempts" | "deliveries"] | ["attempts", _]) =>
            {
                only(Method::GET)?;
                let (started, _) = self.admit(head, namespace, Action::ReadAttempts, connection).await?;
                let spec = queries::parse(name, rest, head.uri.query().unwrap_or_default())?;
                Box::pin(queries::get(&self.registry, &started.store, namespace, spec)).await
            }
            [".well-known", "jwks.json"] => {
                only(Method::GET).and(self.started()).map(|started| reply::json(StatusCode::OK, &started.key_set))
            }
            ["openapi.json"] => only(Method::GET).map(|()| openapi()),
            ["healthz"] => only(Method::GET)
                .and_then(|()| health(self.started.get().map(|started| &*started.pulse), Instant::now())),
            ["readyz"] => only(Method::GET).and_then(|()| self.readiness()),
            ["metrics"] => {
                only(Method::GET)?;
                let entries = self.registry.entries();
                let triggers = entries.iter().map(|entry| (entry.queue, entry.scraped())).collect();
                let text =
                    Box::pin(self.metrics.scrape(self.started.get().map(|started| &started.store), triggers)).await;
                Ok(reply::with_type(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", text))
            }
            _ => Err(Refusal::new(
                StatusCode::NOT_FOUND,
                "no such route: events go to POST /v1/namespaces/{namespace}/events",
            )),
        }
    }

    fn started(&self) -> Result<&Started, Refusal> {
        self.started.get().ok_or_else(|| Refusal::unavailable("the operator is starting"))
    }

    /// A store that is down leaves the pod ready: callers then get a 503 that says why, not a refused connection.
    fn readiness(&self) -> Result<Reply, Refusal> {
        self.started()?;
        match (self.stopping.is_cancelled(), self.registry.is_loaded()) {
            (true, _) => Err(Refusal::unavailable("the operator is stopping")),
            (_, false) => Err(Refusal::unavailable("the triggers are not loaded yet")),
            _ => Ok(reply::ok()),
        }
    }

    async fn admit(
        &self,
        head: &http::request::Parts,
        namespace: &str,
        action: Action,
        connection: &Connection,
    ) -> Result<(&Started, Arc<Caller>), Refusal> {
        let started = self.started()?;
        let caller = started.authenticator.identify(&head.headers).await?;
        if !crate::api::is_dns_label(namespace) {
            return Err(Refusal::new(StatusCode::BAD_REQUEST, "the namespace in the path is not a valid name"));
        }
        started.authenticator.authorize(&caller, namespace, action).await?;
        connection.trust();
        match self.registry.loading(namespace) {
            Some(Loading::Done) => Ok((started, caller)),
            Some(Loading::Pending) => Err(Refusal::unavailable("the namespace's triggers are not loaded yet")),
            Some(Loading::Refused | Loading::Lost) => Err(Refusal::unavailable(
                "the namespace's triggers are not loaded, because the operator may not read them: are its RoleBindings there?",
            )),
            None => Err(Refusal::new(
                StatusCode::NOT_FOUND,
                format!("this operator does not serve namespace {namespace}: see watchNamespaces"),
            )),
        }
    }
}

fn openapi() -> Reply {
    let version = concat!(r#""version": ""#, env!("CARGO_PKG_VERSION"), '"');
    reply::with_type(
        StatusCode::OK,
        "application/json",
        include_str!("openapi.json").replace(r#""version": """#, version),
    )
}

fn health(pulse: Option<&Pulse>, now: Instant) -> Result<Reply, Refusal> {
    match pulse {
        Some(pulse) if pulse.is_stalled(now) => Err(Refusal::unavailable("the delivery loop has stalled")),
        _ => Ok(reply::ok()),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn health_fails_once_the_delivery_loop_is_silent() {
        let (pulse, now) = (Pulse::default(), Instant::now());
        assert!(health(Some(&pulse), now + Duration::from_secs(5)).is_ok());
        assert_eq!(health(Some(&pulse), now + Duration::from_secs(61)).unwrap_err().status, 503);
    }
}
