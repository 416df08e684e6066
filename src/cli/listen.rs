//! `hookyard listen`: a receiver to try triggers against.

use std::convert::Infallible;
use std::sync::Arc;

use anyhow::{anyhow, bail};
use bytes::Bytes;
use http::{HeaderMap, Request, Response, StatusCode};
use http_body_util::{BodyExt, Empty, Limited};
use hyper::body::Incoming;

use super::output::{self, Format, Output};
use super::port::Port;
use crate::clock;
use crate::signing::{Message, Verifier};

const MAX_BODY_BYTES: usize = 16 << 20;
const TOLERANCE_SECONDS: u64 = 300;

#[derive(clap::Args)]
pub struct Args {
    /// The address to listen on
    #[arg(long, default_value = "127.0.0.1:9000", value_name = "ADDR", value_parser = Port::parse)]
    listen: Port,
    /// The trigger's signing key. A request that it does not verify is answered with 401
    #[arg(long, env = "HOOKYARD_SECRET", hide_env_values = true, value_name = "KEY")]
    secret: Option<String>,
    /// For Ed25519, the trigger's status.signing.publicKey, in the place of --secret
    #[arg(long, requires = "endpoint_id", value_name = "KEY")]
    public_key: Option<String>,
    /// The trigger's status.signing.endpointId
    #[arg(long, requires = "public_key", value_name = "ID")]
    endpoint_id: Option<String>,
    /// The status to answer with
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u16).range(200..600))]
    status: u16,
    /// Leave the headers out
    #[arg(short, long)]
    quiet: bool,
    #[command(flatten)]
    output: Output,
}

pub async fn run(args: Args) -> anyhow::Result<bool> {
    let verifier = match (args.public_key.as_ref().zip(args.endpoint_id.as_ref()), &args.secret) {
        (Some((key, id)), _) => Some(Verifier::public(key, id).map_err(|cause| anyhow!("--public-key: {cause}"))?),
        (None, Some(key)) if key.starts_with("whpk_") => bail!("pass a public key as --public-key, with --endpoint-id"),
        (None, Some(key)) => Some(Verifier::shared(key).map_err(|cause| anyhow!("--secret: {cause}"))?),
        (None, None) => None,
    };
    let listener = args.listen.bind()?;
    eprintln!("Listening on http://{}", listener.local_addr()?);
    let shared = Arc::new((args, verifier));
    loop {
        let (stream, _) = listener.accept().await?;
        let shared = shared.clone();
        tokio::spawn(async move {
            let service = hyper::service::service_fn(|request| receive(request, &shared.0, shared.1.as_ref()));
            let _ = hyper::server::conn::http1::Builder::new()
                .serve_connection(hyper_util::rt::TokioIo::new(stream), service)
                .await;
        });
    }
}

async fn receive(
    request: Request<Incoming>,
    args: &Args,
    verifier: Option<&Verifier>,
) -> Result<Response<Empty<Bytes>>, Infallible> {
    let (head, body) = request.into_parts();
    let body = Limited::new(body, MAX_BODY_BYTES).collect().await.map(|collected| collected.to_bytes());
    let verdict = verifier.zip(body.as_ref().ok()).map(|(verifier, body)| verify(verifier, &head.headers, body));
    let (status, signature) = match (&body, verdict) {
        (Err(_), _) => (400, "not checked: the body was cut off, or is over 16 MiB"),
        (_, None) => (args.status, "not checked: no --secret"),
        (_, Some(Ok(()))) => (args.status, "verified"),
        (_, Some(Err(cause))) => (401, cause),
    };
    let body = String::from_utf8_lossy(&body.unwrap_or_default()).into_owned();
    let headers = head
        .headers
        .iter()
        .map(|(name, value)| (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into_owned()));
    let first = format!("{} {}  signature {signature}, answered {status}", head.method, head.uri);
    output::print(match args.output.format {
        Format::Json => {
            let (headers, verified) =
                (headers.collect::<std::collections::BTreeMap<_, _>>(), verdict.map(|verdict| verdict.is_ok()));
            let (method, path) = (head.method.as_str(), head.uri.to_string());
            format!(
                "{}\n",
                serde_json::json!({"method": method, "path": path, "headers": headers, "body": body, "verified": verified, "status": status})
            )
        }
        Format::Text if args.quiet => output::harmless(&format!("{first}: {}\n", body.trim_end())),
        Format::Text => output::harmless(&(output::message(&first, headers, &body) + "\n")),
    });
    let mut response = Response::new(Empty::new());
    *response.status_mut() = StatusCode::from_u16(status).unwrap_or_default();
    Ok(response)
}

fn verify(verifier: &Verifier, headers: &HeaderMap, body: &[u8]) -> Result<(), &'static str> {
    let header = |name| headers.get(name).and_then(|value| value.to_str().ok()).ok_or("MISSING");
    let timestamp: i64 = header("webhook-timestamp")?.parse().map_err(|_| "INVALID: the timestamp is no number")?;
    if !verifier.verify(Message { id: header("webhook-id")?, timestamp, body }, header("webhook-signature")?) {
        return Err("INVALID: it does not match the key");
    }
    if timestamp.abs_diff(clock::now() / clock::SECOND) > TOLERANCE_SECONDS {
        return Err("INVALID: the timestamp is over 5 minutes off");
    }
    Ok(())
}
