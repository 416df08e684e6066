//! Who a caller is and what it may do, as TokenReview and SubjectAccessReview say.
//!
//! Answers are remembered, and callers that ask the same thing share one review. Reviews that fail are rationed, so bad
//! tokens cannot flood the API server. When the ration is spent, a token that the cluster's key has signed still gets
//! its review, so they cannot lock good callers out either.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{HeaderMap, StatusCode, header};
use k8s_openapi::api::authentication::v1::{TokenReview, TokenReviewSpec, UserInfo};
use k8s_openapi::api::authorization::v1::{ResourceAttributes, SubjectAccessReviewSpec};
use kube::{Api, Client};
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use tokio::sync::{OnceCell, Semaphore};

use super::reply::Refusal;
use super::token::{self, HOW_TO_GET_ONE, KeySet};
use crate::api::{AUDIENCE, GROUP};
use crate::clock;
use crate::cluster::{self, ApiError};

const TRUST_FOR: Duration = Duration::from_secs(60);
const REFUSE_FOR: Duration = Duration::from_secs(2);
const MAX_TOKENS: usize = 10_000;
const MAX_RIGHTS_PER_TOKEN: usize = 1000;
const REVIEWS_AT_ONCE: usize = 8;
/// Each failed review uses up this much of a ration that holds `RATION`: a burst of 20, and then 5 a second.
const FAILURE_COST: Duration = Duration::from_millis(200);
const RATION: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Action {
    PostEvents,
    ReadAttempts,
}

pub struct Caller {
    user: UserInfo,
    /// These go with the caller, so nothing about it is believed for longer than `TRUST_FOR`.
    rights: Memo<(String, Action), ()>,
}

impl Caller {
    pub fn name(&self) -> &str {
        self.user.username.as_deref().unwrap_or_default()
    }
}

pub struct Authenticator {
    client: Client,
    /// The chart's roles are named after it.
    instance: String,
    callers: Memo<[u8; 32], Arc<Caller>>,
    cluster_keys: Memo<(), Arc<KeySet>>,
    turns: Semaphore,
    /// For each user, and under "" for unknown ones, when the ration will be whole again.
    rations: Mutex<HashMap<String, Instant>>,
}

fn unauthorized(cause: &str) -> Refusal {
    Refusal::new(StatusCode::UNAUTHORIZED, format!("{cause}: {HOW_TO_GET_ONE}"))
}

fn cannot_review(error: ApiError) -> Refusal {
    crate::warn_calmly!(%error, "cannot review a caller");
    Refusal::unavailable("the Kubernetes API server cannot review the caller now")
}

impl Authenticator {
    pub fn new(client: Client, instance: String) -> Self {
        Self {
            client,
            instance,
            callers: Memo::new(MAX_TOKENS),
            cluster_keys: Memo::new(1),
            turns: Semaphore::new(REVIEWS_AT_ONCE),
            rations: Mutex::default(),
        }
    }

    pub async fn identify(&self, headers: &HeaderMap) -> Result<Arc<Caller>, Refusal> {
        let token = headers.get(header::AUTHORIZATION).and_then(|value| token::in_header(value.as_bytes()));
        let token = token.ok_or_else(|| {
            unauthorized("the request has no Authorization with a Bearer token or a Basic password, and none is read from the query")
        })?;
        self.callers.get(Sha256::digest(&token).into(), || self.review_token(&token)).await
    }

    async fn review_token(&self, token: &[u8]) -> Result<(Arc<Caller>, Duration), Refusal> {
        let (token, now) = (String::from_utf8_lossy(token).into_owned(), clock::now() / clock::SECOND);
        let claims = token::plausible(&token, now).map_err(unauthorized)?;
        let _turn = self.turns.acquire().await;
        let ration = if self.has_ration("").is_err() && self.cluster_keys().await.is_ok_and(|keys| keys.signed(&token))
        {
            &claims.sub
        } else {
            ""
        };
        self.has_ration(ration)?;
        let spec = TokenReviewSpec { token: Some(token), audiences: Some(vec![AUDIENCE.to_owned()]) };
        let review = TokenReview { spec, ..TokenReview::default() };
        let status = cluster::call(Api::all(self.client.clone()).create(&Default::default(), &review))
            .await
            .map(|review| review.status.unwrap_or_default());
        let status = status.map_err(cannot_review).inspect_err(|_| self.spend(ration))?;
        let for_us = status.authenticated == Some(true)
            && status.audiences.iter().flatten().any(|audience| audience == AUDIENCE);
        let Some(user) = status.user.filter(|_| for_us) else {
            self.spend(ration);
            return Err(unauthorized("this cluster does not accept the token"));
        };
        let left = claims.exp.map_or(TRUST_FOR, |expiry| Duration::from_secs(expiry.saturating_sub(now).max(1) as u64));
        Ok((Arc::new(Caller { user, rights: Memo::new(MAX_RIGHTS_PER_TOKEN) }), left.min(TRUST_FOR)))
    }

    async fn cluster_keys(&self) -> Result<Arc<KeySet>, Refusal> {
        let fetch = || async {
            let request = http::Request::get("/openid/v1/jwks").body(Vec::new()).map_err(Refusal::unavailable)?;
            Ok((Arc::new(cluster::call(self.client.request(request)).await.map_err(cannot_review)?), TRUST_FOR))
        };
        self.cluster_keys.get((), fetch).await
    }

    pub async fn authorize(&self, caller: &Caller, namespace: &str, action: Action) -> Result<(), Refusal> {
        caller.rights.get((namespace.to_owned(), action), || self.review_access(caller, namespace, action)).await
    }

    async fn review_access(&self, caller: &Caller, namespace: &str, action: Action) -> Result<((), Duration), Refusal> {
        let (verb, resource, role) = match action {
            Action::PostEvents => ("create", "events", "event-sender"),
            Action::ReadAttempts => ("get", "attempts", "dead-letter-viewer"),
        };
        let _turn = self.turns.acquire().await;
        self.has_ration(caller.name())?;
        let UserInfo { username, uid, groups, extra } = caller.user.clone();
        let [verb_, group, resource_, namespace_] =
            [verb, GROUP, resource, namespace].map(|text| Some(text.to_owned()));
        let attributes = ResourceAttributes {
            verb: verb_,
            group,
            resource: resource_,
            namespace: namespace_,
            ..ResourceAttributes::default()
        };
        let spec = SubjectAccessReviewSpec {
            user: username,
            uid,
            groups,
            extra,
            resource_attributes: Some(attributes),
            non_resource_attributes: None,
        };
        let allowed = cluster::is_allowed(&self.client, spec).await;
        if matches!(allowed, Ok(true)) {
            return Ok(((), TRUST_FOR));
        }
        self.spend(caller.name());
        allowed.map_err(cannot_review)?;
        let detail = format!(
            "{} may not {verb} {resource}.{GROUP} in namespace {namespace}: bind it the ClusterRole {}-{role} there",
            caller.name(),
            self.instance
        );
        Err(Refusal::new(StatusCode::FORBIDDEN, detail))
    }

    fn has_ration(&self, user: &str) -> Result<(), Refusal> {
        match self.rations.lock().get(user) {
            Some(whole) if *whole > Instant::now() + RATION => {
                Err(Refusal::new(StatusCode::TOO_MANY_REQUESTS, "too many requests have failed their review"))
            }
            _ => Ok(()),
        }
    }

    fn spend(&self, user: &str) {
        let (mut rations, now) = (self.rations.lock(), Instant::now());
        rations.retain(|_, whole| *whole > now);
        *rations.entry(user.to_owned()).or_insert(now) += FAILURE_COST;
    }
}

/// Remembers answers for a time, and asks each question once however many are waiting for it.
struct Memo<K, V> {
    slots: Mutex<HashMap<K, Arc<Slot<V>>>>,
    capacity: usize,
}

type Slot<V> = OnceCell<(Result<V, Refusal>, Instant)>;

impl<K: Eq + Hash, V: Clone> Memo<K, V> {
    fn new(capacity: usize) -> Self {
        Self { slots: Mutex::default(), capacity }
    }

    async fn get<F: Future<Output = Result<(V, Duration), Refusal>>>(
        &self,
        key: K,
        ask: impl FnOnce() -> F,
    ) -> Result<V, Refusal> {
        let slot = self.slot(key);
        let asking = || async {
            let asked = Instant::now();
            match Box::pin(ask()).await {
                Ok((value, lasts)) => (Ok(value), asked + lasts),
                Err(refusal) => (Err(refusal), Instant::now() + REFUSE_FOR),
            }
        };
        slot.get_or_init(asking).await.0.clone()
    }

    fn slot(&self, key: K) -> Arc<Slot<V>> {
        let (mut slots, now) = (self.slots.lock(), Instant::now());
        if let Some(slot) = slots.get(&key).filter(|slot| slot.get().is_none_or(|(_, until)| *until > now)) {
            return slot.clone();
        }
        if slots.len() >= self.capacity {
            slots.retain(|_, slot| slot.get().is_some_and(|(answer, until)| answer.is_ok() && *until > now));
        }
        let slot = Arc::<Slot<V>>::default();
        if slots.len() < self.capacity {
            slots.insert(key, slot.clone());
        }
        slot
    }
}
